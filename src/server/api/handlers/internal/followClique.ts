import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.internal.followClique.main,
  access: 'hosts',
  async handle({ caller, input }, { cliqueNotices }) {
    await cliqueNotices.follow(caller, parseClique(input.clique))
  },
})
