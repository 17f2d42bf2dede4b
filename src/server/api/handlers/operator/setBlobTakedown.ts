import { network } from '../../../../../codegen/index.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.operator.setBlobTakedown.main,
  access: 'operator',
  async handle({ input }, { operator }) {
    await operator.setBlobTakedown(parseDid(input.did), input.cid, input.applied)
  },
})
