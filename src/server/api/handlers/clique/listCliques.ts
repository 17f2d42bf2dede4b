import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.listCliques.main,
  access: 'readers',
  async handle({ caller, params }, { cliqueReader }) {
    const { items, cursor } = await cliqueReader.list(caller, params.limit, params.cursor)
    const cliques = items.map(({ clique, name, member_count }) => ({
      clique,
      name: name ?? undefined,
      memberCount: member_count,
    }))
    return { cliques, cursor }
  },
})
