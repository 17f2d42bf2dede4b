import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.leaveClique.main,
  access: 'writers',
  handle: ({ caller, input }, { cliqueWriter }) =>
    cliqueWriter.leave(caller, parseClique(input.clique.clique)),
})
