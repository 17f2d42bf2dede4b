import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.inbox.listShares.main,
  access: 'owner',
  async handle({ caller, params }, { inboxReader }) {
    const { items, cursor } = await inboxReader.list(caller, params)
    return { shares: items, cursor }
  },
})
