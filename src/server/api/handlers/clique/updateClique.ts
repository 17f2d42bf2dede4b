import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.updateClique.main,
  access: 'activeOwner',
  writePoints: () => 1,
  handle: ({ caller, input }, { cliqueWriter }) =>
    cliqueWriter.update(caller, parseClique(input.clique.clique), input),
})
