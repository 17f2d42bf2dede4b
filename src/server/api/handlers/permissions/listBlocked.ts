import { defineMethod } from '../../http/method.js'

export default defineMethod('permissions.listBlocked', {
  ownerIn: 'repo',
  async handle({ caller, params }, { blocks }) {
    const { items, cursor } = await blocks.list(caller, params.limit, params.cursor)
    return {
      blocked: items.map(({ did, since }) => ({ did, since: new Date(since).toISOString() })),
      cursor,
    }
  },
})
