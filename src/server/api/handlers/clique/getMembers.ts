import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.getMembers', {
  handle: ({ caller, params, signal }, { cliqueReader }) =>
    cliqueReader.members(
      caller,
      { clique: parseClique(params.clique), collections: params.collections },
      params,
      signal,
    ),
})
