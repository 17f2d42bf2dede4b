import { defineMethod } from '../../http/method.js'
import { keyIn } from './record-key.js'

export default defineMethod('document.appendUpdates', {
  ownerIn: 'repo',
  handle: async ({ caller, input }, { directory, documentWriter }) =>
    documentWriter.append(caller, await keyIn(input, directory), input.updates, input.receivedAt),
})
