import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.createRecord.main,
  access: 'writers',
  writePoints: () => 3,
  async handle({ caller, input }, { recordWriter }) {
    return recordWriter.put(caller, input.repo, {
      ...input,
      action: 'create',
      swapRecord: undefined,
    })
  },
})
