import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.putRecord', {
  ownerIn: 'repo',
  writePoints: () => 2,
  async handle({ caller, input }, { recordWriter }) {
    return recordWriter.put(caller, input.repo, {
      ...input,
      action: 'put',
      createGranteesClique: false,
    })
  },
})
