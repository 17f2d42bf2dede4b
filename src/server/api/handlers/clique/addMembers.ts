import { network } from '../../../../../codegen/index.js'
import { parseClique, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.addMembers.main,
  access: 'activeOwner',
  writePoints: () => 1,
  async handle({ caller, input }, { cliqueWriter }) {
    await cliqueWriter.addMembers(
      caller,
      parseClique(input.clique.clique),
      input.members.map(parseDid),
    )
  },
})
