import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.deleteClique', {
  ownerIn: 'clique',
  async handle({ caller, input }, { cliqueWriter, cliquePurger }) {
    const clique = parseClique(input.clique.clique)
    await cliqueWriter.delete(caller, clique, input.records)
    await cliquePurger.purge(clique)
  },
})
