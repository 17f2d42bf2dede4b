import { defineMethod } from '../../http/method.js'

export default defineMethod('inbox.listShares', {
  async handle({ caller, params }, { inboxReader }) {
    const { items, cursor } = await inboxReader.list(caller, params)
    return { shares: items, cursor }
  },
})
