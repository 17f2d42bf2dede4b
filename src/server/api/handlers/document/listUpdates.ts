import { defineMethod } from '../../http/method.js'
import { keyIn } from './record-key.js'

export default defineMethod('document.listUpdates', {
  handle: async ({ caller, params, signal }, { directory, documentReader }) =>
    documentReader.list(caller, await keyIn(params, directory), params, signal),
})
