import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.permissions.listAccessLog.main,
  access: 'owner',
  async handle({ caller, params }, { accessLog }) {
    const { items, cursor } = await accessLog.list(caller, params)
    const events = items.map(({ at, actor, action, uri, subject }) => ({
      at: new Date(at).toISOString(),
      actor,
      action,
      uri,
      subject: subject ?? undefined,
    }))
    return { events, cursor }
  },
})
