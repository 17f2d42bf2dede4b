import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.createInvite', {
  ownerIn: 'clique',
  writePoints: () => 1,
  handle: ({ caller, input }, { invites }) =>
    invites.create(caller, parseClique(input.clique.clique), input),
})
