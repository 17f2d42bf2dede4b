import { network } from '../../../../../codegen/index.js'
import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.clique.getMembers.main,
  access: 'readers',
  handle: ({ caller, params, signal }, { cliqueReader }) =>
    cliqueReader.members(
      caller,
      { clique: parseClique(params.clique), collections: params.collections },
      params,
      signal,
    ),
})
