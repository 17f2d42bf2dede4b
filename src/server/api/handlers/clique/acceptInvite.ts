import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.acceptInvite', {
  writePoints: () => 1,
  handle: ({ caller, input }, { invites }) => invites.accept(caller, input.invite),
})
