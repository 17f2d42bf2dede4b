import { parseClique, parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod('clique.removeMembers', {
  ownerIn: 'clique',
  async handle({ caller, input }, { cliqueWriter }) {
    return {
      stillMembers: ifAny(
        await cliqueWriter.removeMembers(
          caller,
          parseClique(input.clique.clique),
          input.members.map(parseMember),
        ),
      ),
    }
  },
})
