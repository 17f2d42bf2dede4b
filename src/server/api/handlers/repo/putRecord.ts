import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.putRecord.main,
  access: 'activeOwner',
  writePoints: () => 2,
  async handle({ caller, input }, { directory, recordWriter }) {
    await directory.assertOwnRepo(caller, input.repo)
    return recordWriter.put(caller, { ...input, action: 'put', createGranteesClique: false })
  },
})
