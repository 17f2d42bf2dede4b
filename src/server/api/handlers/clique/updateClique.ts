import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.updateClique', {
  ownerIn: 'clique',
  writePoints: () => 1,
  handle: ({ caller, input }, { cliqueWriter }) =>
    cliqueWriter.update(caller, parseClique(input.clique.clique), input),
})
