import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.listHostedHomes', {
  async handle({ params }, { operatorHomes }) {
    const [home, steward] = [params.home, params.steward].map((did) => did && parseDid(did))
    const { items, cursor } = await operatorHomes.list({ ...params, home, steward })
    return { homes: items, cursor }
  },
})
