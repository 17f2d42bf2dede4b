import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { parseDid } from '../../../formats/identifiers.js'

export default defineMethod({
  schema: network.habitat.operator.setQuota.main,
  access: 'operator',
  async handle({ input }, { operator }) {
    await operator.setQuota(parseDid(input.did), input.quota ?? null)
  },
})
