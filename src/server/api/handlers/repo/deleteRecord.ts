import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.deleteRecord.main,
  access: 'activeOwner',
  writePoints: () => 1,
  async handle({ caller, input }, { directory, recordWriter }) {
    await directory.assertOwnRepo(caller, input.repo)
    await recordWriter.apply(caller, [{ ...input, action: 'delete' }])
  },
})
