import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.listUsage', {
  async handle({ params }, { operator }) {
    const { items, cursor } = await operator.usage(
      params.did && parseDid(params.did),
      params.limit,
      params.cursor,
    )
    return { accounts: items, cursor }
  },
})
