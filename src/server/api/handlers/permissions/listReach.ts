import { isClique } from '../../../../protocol/ids.js'
import { roleAt } from '../../../../protocol/roles.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { ifAny, verdictOf } from '../../shapes.js'

export default defineMethod('permissions.listReach', {
  ownerIn: 'repo',
  async handle({ caller, params }, { reachList }) {
    const page = await reachList.list(caller, parseDid(params.did), params.limit, params.cursor)
    const all = page.reach.map((one) => {
      const { collection, rkey, isVacant, decidedBy } = one
      const clique = decidedBy && isClique(decidedBy.grantee) ? decidedBy.grantee : undefined
      return { collection, rkey: rkey || undefined, clique, isVacant, ...verdictOf(one) }
    })
    return {
      ...page,
      reach: all.filter((one) => one.role),
      refused: all.filter((one) => !one.role),
      cliques: page.cliques.map((one) => ({
        ...one,
        role: one.role === undefined ? undefined : roleAt(one.role),
      })),
      unreachable: ifAny(page.unreachable),
    }
  },
})
