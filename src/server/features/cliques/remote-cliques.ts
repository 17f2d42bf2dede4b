import { network } from '../../../../codegen/index.js'
import { denied, isNamed } from '../../errors.js'
import type { Page } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import { chunked, withDeadline } from '../../util/async.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { RemoteCall, RemoteHosts } from '../../peers/remote-hosts.js'

// Short enough that the rest of an answer still reaches a host that is waiting for it.
const MEMBERSHIP_TIMEOUT_MS = 2500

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
    signal?: AbortSignal,
  ): Promise<string[]> {
    const call = { ...callFor(as, query, { did, others }), signal }
    const { found, othersFound = [] } = await this.hosts.query(
      network.habitat.clique.isMember.main,
      call,
    )
    return [...(found ? [did] : []), ...others.filter((other) => othersFound.includes(other))]
  }

  /** Those of `owners` who are in the clique, if the reader is too. None if its host does not say. */
  async ownersInCliqueWith(reader: string, clique: string, owners: string[]): Promise<string[]> {
    // Only a member may ask, so an answer also proves that the owner who asked is still one.
    const ask = async ([asker, ...others]: string[], signal: AbortSignal): Promise<string[]> => {
      if (!asker) return []
      try {
        const members = await this.findMembers(asker, { clique }, reader, others, signal)
        return members.includes(reader)
          ? [asker, ...others.filter((did) => members.includes(did))]
          : []
      } catch (error) {
        return isNamed(error, 'Forbidden') ? ask(others, signal) : []
      }
    }
    const groups = chunked(owners, LIMITS.subjectsPerCall)
    return withDeadline(MEMBERSHIP_TIMEOUT_MS, async (signal) =>
      (await Promise.all(groups.map((group) => ask(group, signal)))).flat(),
    ).catch(() => [])
  }
}
