import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.deleteRecord.main,
  access: 'writers',
  writePoints: () => 1,
  async handle({ caller, input }, { recordWriter }) {
    await recordWriter.apply(caller, input.repo, [{ ...input, action: 'delete' }])
  },
})
