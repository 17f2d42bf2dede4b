import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.describeInvite.main,
  access: 'writers',
  writePoints: () => 1,
  handle: ({ caller, input }, { invites }) => invites.describe(caller, input.invite),
})
