import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.describeInvite', {
  writePoints: () => 1,
  handle: ({ caller, input }, { invites }) => invites.describe(caller, input.invite),
})
