import { network } from '../../../../../codegen/index.js'
import { parseCollection, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.internal.notifyOfUpdate.main,
  access: 'hosts',
  async handle({ caller, input }, { inboxWriter }) {
    await inboxWriter.receive(caller, parseDid(input.recipient), parseCollection(input.collection))
  },
})
