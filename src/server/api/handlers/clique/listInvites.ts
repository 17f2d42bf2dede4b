import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.listInvites', {
  ownerIn: 'clique',
  async handle({ caller, params }, { invites }) {
    return { invites: await invites.list(caller, parseClique(params.clique)) }
  },
})
