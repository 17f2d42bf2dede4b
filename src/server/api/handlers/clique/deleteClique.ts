import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.deleteClique.main,
  access: 'activeOwner',
  async handle({ caller, input }, { cliqueWriter, cliquePurger }) {
    const clique = parseClique(input.clique.clique)
    await cliqueWriter.delete(caller, clique)
    await cliquePurger.purge(clique)
  },
})
