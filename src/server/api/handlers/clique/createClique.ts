import { network } from '../../../../../codegen/index.js'
import { parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.createClique.main,
  access: 'activeOwner',
  writePoints: () => 3,
  async handle({ caller, input }, { cliqueWriter }) {
    const { members = [], name, collections } = input
    return {
      clique: await cliqueWriter.create(caller, members.map(parseMember), { name, collections }),
    }
  },
})
