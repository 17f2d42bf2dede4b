import { network } from '../../../../../codegen/index.js'
import { parseClique, parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.addMembers.main,
  access: 'writers',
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
