import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.createRecord.main,
  access: 'activeOwner',
  writePoints: () => 3,
  async handle({ caller, input }, { directory, recordWriter }) {
    await directory.assertOwnRepo(caller, input.repo)
    return recordWriter.put(caller, { ...input, action: 'create', swapRecord: undefined })
  },
})
