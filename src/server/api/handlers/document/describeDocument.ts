import { defineMethod } from '../../http/method.js'
import { keyIn } from './record-key.js'

export default defineMethod('document.describeDocument', {
  ownerIn: 'repo',
  handle: async ({ caller, params }, { directory, documentReader }) =>
    documentReader.describe(caller, await keyIn(params, directory)),
})
