import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.leaveClique', {
  handle: ({ caller, input }, { cliqueWriter }) =>
    cliqueWriter.leave(caller, parseClique(input.clique.clique)),
})
