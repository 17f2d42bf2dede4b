import { network } from '../../../../../codegen/index.js'
import { parseClique, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.internal.notifyOfClique.main,
  access: 'hosts',
  async handle({ caller, input }, { cliqueNotices }) {
    await cliqueNotices.receive(caller, parseDid(input.recipient), parseClique(input.clique))
  },
})
