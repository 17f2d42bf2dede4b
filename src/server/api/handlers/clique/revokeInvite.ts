import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.revokeInvite.main,
  access: 'writers',
  handle: ({ caller, input }, { invites }) =>
    invites.revoke(caller, parseClique(input.clique.clique), input.id),
})
