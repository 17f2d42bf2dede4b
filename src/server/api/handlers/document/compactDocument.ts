import { defineMethod } from '../../http/method.js'
import { keyIn } from './record-key.js'

export default defineMethod('document.compactDocument', {
  ownerIn: 'repo',
  handle: async ({ caller, input }, { directory, documentWriter }) =>
    documentWriter.compact(caller, await keyIn(input, directory), input.cursor, input.snapshot),
})
