import { network } from '../../../../../codegen/index.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.createClique.main,
  access: 'activeOwner',
  writePoints: () => 3,
  async handle({ caller, input }, { cliqueWriter }) {
    return {
      clique: await cliqueWriter.create(caller, (input.members ?? []).map(parseDid), input.name),
    }
  },
})
