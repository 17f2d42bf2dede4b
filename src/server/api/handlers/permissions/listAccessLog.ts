import { network } from '../../../../../codegen/index.js'
import { roleAt } from '../../../../protocol/roles.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.permissions.listAccessLog.main,
  access: 'owner',
  async handle({ caller, params }, { accessLog }) {
    const { items, cursor } = await accessLog.list(caller, params)
    const events = items.map(({ at, actor, action, uri, subject, role }) => ({
      at: new Date(at).toISOString(),
      actor,
      action,
      uri: uri || undefined,
      subject: subject ?? undefined,
      role: role === null ? undefined : roleAt(role),
    }))
    return { events, cursor }
  },
})
