import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.clique.listCliques.main,
  access: 'readers',
  async handle({ caller, params }, { joinedCliques }) {
    const { items, cursor, unreachable } = await joinedCliques.list(caller, params)
    return { cliques: items, cursor, unreachable: ifAny(unreachable) }
  },
})
