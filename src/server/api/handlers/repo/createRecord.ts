import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.createRecord', {
  ownerIn: 'repo',
  writePoints: () => 3,
  async handle({ caller, input }, { recordWriter }) {
    return recordWriter.put(caller, input.repo, {
      ...input,
      action: 'create',
      swapRecord: undefined,
    })
  },
})
