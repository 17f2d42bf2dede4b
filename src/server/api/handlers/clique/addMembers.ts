import { parseClique, parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.addMembers', {
  ownerIn: 'clique',
  writePoints: () => 1,
  async handle({ caller, input }, { cliqueWriter }) {
    await cliqueWriter.addMembers(
      caller,
      parseClique(input.clique.clique),
      input.members.map(parseMember),
      input.role,
    )
  },
})
