import { parseCollection, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('internal.notifyOfUpdate', {
  async handle({ caller, input }, { inboxWriter }) {
    await inboxWriter.receive(caller, parseDid(input.recipient), parseCollection(input.collection))
  },
})
