import { network } from '../../../../../codegen/index.js'
import { nonsense } from '../../../peers/answers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.patchRecord.main,
  access: 'writers',
  writePoints: () => 2,
  async handle({ caller, input }, { recordWriter }) {
    const { uri, cid, value } = await recordWriter.put(caller, input.repo, {
      ...input,
      action: 'patch',
    })
    if (!value) throw nonsense()
    return { uri, cid, value }
  },
})
