import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.setBlobTakedown', {
  async handle({ input }, { operator }) {
    await operator.setBlobTakedown(parseDid(input.did), input.cid, input.applied)
  },
})
