import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.deleteRecord', {
  ownerIn: 'repo',
  writePoints: () => 1,
  async handle({ caller, input }, { recordWriter }) {
    await recordWriter.apply(caller, input.repo, [{ ...input, action: 'delete' }])
  },
})
