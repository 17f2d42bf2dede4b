import { defineMethod } from '../../http/method.js'
import { keyIn } from './record-key.js'

export default defineMethod('document.rewindDocument', {
  ownerIn: 'repo',
  writePoints: () => 2,
  handle: async ({ caller, input }, { directory, documentWriter }) =>
    documentWriter.rewind(caller, await keyIn(input, directory), input.before),
})
