import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.putRecord.main,
  access: 'writers',
  writePoints: () => 2,
  async handle({ caller, input }, { recordWriter }) {
    return recordWriter.put(caller, input.repo, {
      ...input,
      action: 'put',
      createGranteesClique: false,
    })
  },
})
