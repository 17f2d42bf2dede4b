import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { ifAny, verdictOf } from '../../shapes.js'

export default defineMethod('permissions.listAccess', {
  ownerIn: 'repo',
  async handle({ caller, params }, { accessList }) {
    parseCollection(params.collection)
    const { people, anyone, cursor, unreachable } = await accessList.list(caller, params)
    const all = people.map((one) => ({
      did: one.did,
      reason: one.reason,
      canChange: one.canChange,
      ...verdictOf(one),
    }))
    const { role, decidedBy, ...terms } = verdictOf(anyone ?? {})
    return {
      people: all.filter((one) => one.role),
      refused: all.filter((one) => !one.role),
      anyone: role && decidedBy && { role, decidedBy, ...terms },
      cursor,
      unreachable: ifAny(unreachable),
    }
  },
})
