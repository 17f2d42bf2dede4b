import { roleAt } from '../../../../protocol/roles.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod('permissions.listAccessLog', {
  ownerIn: 'repo',
  async handle({ caller, params }, { accessLog }) {
    const { items, cursor } = await accessLog.list(caller, {
      ...params,
      did: params.did && parseDid(params.did),
    })
    const events = items.map(({ at, actor, action, uri, subject, role }) => ({
      at: new Date(at).toISOString(),
      actor,
      action,
      uri: uri || undefined,
      subject: subject ?? undefined,
      role: role === null ? undefined : roleAt(role),
    }))
    return { events, cursor, cliques: ifAny(await accessLog.cliqueNames(caller, items)) }
  },
})
