import { network } from '../../../../codegen/index.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import { denied } from '../../errors.js'
import { type Page, parseClique } from '../../formats/identifiers.js'
import { nonsense } from '../../peers/answers.js'
import type { RemoteCall, RemoteHosts } from '../../peers/remote-hosts.js'

export interface CliqueQuery {
  clique: string
  /** Answer only if the clique is granted in one of these. */
  collections?: string[]
}

export interface JoinedClique {
  clique: string
  name?: string
  memberCount: number
}

function callFor(
  as: string,
  { clique, collections }: CliqueQuery,
  more: RemoteCall['params'],
): RemoteCall {
  // An empty list cannot be sent, and would arrive as no limit at all.
  if (collections?.length === 0) throw denied()
  const needs = collections && 'privateScopes'
  return { as, to: cliqueOwner(clique), params: { clique, collections, ...more }, needs }
}

/** Cliques whose owner is on another host. Nothing that is learnt here is kept. */
export class RemoteCliques {
  constructor(private readonly hosts: RemoteHosts) {}

  async members(
    as: string,
    query: CliqueQuery,
    limit: number,
    cursor?: string,
  ): Promise<Page<string>> {
    const call = callFor(as, query, { limit, cursor })
    const page = await this.hosts.query(network.habitat.clique.getMembers.main, call)
    return { items: page.members, cursor: page.cursor }
  }

  /** The first of the owner's cliques that `as` is in. */
  async joined(
    as: string,
    owner: string,
    limit: number,
    collections?: string[],
  ): Promise<JoinedClique[]> {
    if (collections?.length === 0) return []
    const call: RemoteCall = {
      as,
      to: owner,
      params: { limit, collections },
      needs: collections && 'watches',
    }
    const { cliques } = await this.hosts.query(network.habitat.clique.listCliques.main, call)
    const isTheirs = (id: string): boolean => parseClique(id) === id && cliqueOwner(id) === owner
    if (cliques.length > limit || !cliques.every(({ clique }) => isTheirs(clique))) throw nonsense()
    return cliques.map(({ clique, name, memberCount }) => ({
      clique,
      name: name?.slice(0, 256).toWellFormed(),
      memberCount,
    }))
  }

  async findMembers(
    as: string,
    query: CliqueQuery,
    did: string,
    others: string[],
  ): Promise<string[]> {
    const call = callFor(as, query, { did, others })
    const { found, othersFound = [] } = await this.hosts.query(
      network.habitat.clique.isMember.main,
      call,
    )
    return [...(found ? [did] : []), ...others.filter((other) => othersFound.includes(other))]
  }
}
