import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.revokeInvite', {
  ownerIn: 'clique',
  handle: ({ caller, input }, { invites }) =>
    invites.revoke(caller, parseClique(input.clique.clique), input.id),
})
