import { network } from '../../../../codegen/index.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import { denied } from '../../errors.js'
import type { Page } from '../../formats/identifiers.js'
import type { RemoteCall, RemoteHosts } from '../../peers/remote-hosts.js'

export interface CliqueQuery {
  clique: string
  /** Answer only if the clique is granted in one of these. */
  collections?: string[]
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
