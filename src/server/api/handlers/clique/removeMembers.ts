import { network } from '../../../../../codegen/index.js'
import { parseClique, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.removeMembers.main,
  access: 'activeOwner',
  async handle({ caller, input }, { cliqueWriter }) {
    await cliqueWriter.removeMembers(
      caller,
      parseClique(input.clique.clique),
      input.members.map(parseDid),
    )
  },
})
