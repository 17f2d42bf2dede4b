import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod('clique.listCliques', {
  async handle({ caller, params }, { joinedCliques, directory }) {
    const repo = params.repo && (await directory.resolveRepo(params.repo))
    const { items, cursor, unreachable } = await joinedCliques.list(caller, { ...params, repo })
    return { cliques: items, cursor, unreachable: ifAny(unreachable) }
  },
})
