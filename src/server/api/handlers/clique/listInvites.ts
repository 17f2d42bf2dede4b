import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.listInvites.main,
  access: 'readers',
  async handle({ caller, params }, { invites }) {
    return { invites: await invites.list(caller, parseClique(params.clique)) }
  },
})
