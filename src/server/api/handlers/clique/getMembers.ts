import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.getMembers.main,
  access: 'readers',
  async handle({ caller, params }, { cliqueReader }) {
    const { items, cursor } = await cliqueReader.members(
      caller,
      { clique: parseClique(params.clique), collections: params.collections },
      params.limit,
      params.cursor,
    )
    return { members: items, cursor }
  },
})
