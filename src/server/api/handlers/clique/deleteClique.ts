import { unavailable } from '../../../errors.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.deleteClique', {
  ownerIn: 'clique',
  async handle({ caller, input }, { cliqueWriter, cliquePurger }) {
    const clique = parseClique(input.clique.clique)
    await cliqueWriter.delete(caller, clique, input.records)
    await cliquePurger.purge(clique).catch((cause) => {
      const message = 'The clique is deleted. The host will remove what is left of it later'
      throw unavailable(message, 'DeletionUnfinished', cause)
    })
  },
})
