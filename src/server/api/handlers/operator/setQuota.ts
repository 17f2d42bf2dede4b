import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.setQuota', {
  async handle({ input }, { operator }) {
    await operator.setQuota(parseDid(input.did), input.quota ?? null)
  },
})
