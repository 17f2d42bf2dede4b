import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { parseClique } from '../../../formats/identifiers.js'

export default defineMethod({
  schema: network.habitat.clique.deleteClique.main,
  access: 'activeOwner',
  async handle({ caller, input }, { cliqueWriter }) {
    await cliqueWriter.delete(caller, parseClique(input.clique.clique))
  },
})
