import { parseClique, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('clique.isMember', {
  async handle({ caller, params }, { cliqueReader }) {
    const did = parseDid(params.did)
    const others = params.others?.map(parseDid)
    const query = { clique: parseClique(params.clique), collections: params.collections }
    const members = await cliqueReader.findMembers(caller, query, did, others)
    const othersFound = others?.filter((other) => members.has(other))
    return {
      found: members.has(did),
      role: members.get(did),
      othersFound,
      othersRoles: othersFound?.map((other) => members.get(other)!),
    }
  },
})
