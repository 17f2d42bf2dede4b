import { network } from '../../../../../codegen/index.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.operator.setQuota.main,
  access: 'operator',
  async handle({ input }, { operator }) {
    await operator.setQuota(parseDid(input.did), input.quota ?? null)
  },
})
