import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.createInvite.main,
  access: 'writers',
  writePoints: () => 1,
  handle: ({ caller, input }, { invites }) =>
    invites.create(caller, parseClique(input.clique.clique), input),
})
