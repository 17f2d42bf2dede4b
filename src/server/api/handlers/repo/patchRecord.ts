import { nonsense } from '../../../peers/answers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.patchRecord', {
  ownerIn: 'repo',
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
