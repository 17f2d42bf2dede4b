import { network } from '../../../../codegen/index.js'
import { LONGEST_REQUEST_WAIT_MS } from '../../../protocol/direct.js'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Plain } from '../../../protocol/plain.js'
import { type Role, rankOf, roleAt } from '../../../protocol/roles.js'
import { denied } from '../../errors.js'
import { parseClique } from '../../formats/identifiers.js'
import { nonsense, outputOf } from '../../peers/answers.js'
import { CALL_TIMEOUT_MS, type RemoteCall, type RemoteHosts } from '../../peers/remote-hosts.js'

export interface CliqueQuery {
  clique: string
  /** Answer only if the clique is granted in one of these. */
  collections?: string[]
}

export type JoinedClique = Plain<network.habitat.clique.listCliques.Clique>
export type Roster = Plain<network.habitat.clique.getMembers.$OutputBody>
export type RosterQuery = Pick<
  network.habitat.clique.getMembers.$Params,
  'limit' | 'cursor' | 'revision' | 'waitMs'
>

const getMembers = network.habitat.clique.getMembers.main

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

  async members(as: string, query: CliqueQuery, { limit, cursor }: RosterQuery): Promise<Roster> {
    return withRoles(
      query.clique,
      await this.hosts.query(getMembers, callFor(as, query, { limit, cursor })),
    )
  }

  async awaitMembers(
    as: string,
    query: CliqueQuery,
    asked: RosterQuery,
    signal: AbortSignal,
  ): Promise<Roster> {
    const { limit, cursor, revision } = asked
    const waitMs = Math.min(asked.waitMs ?? 0, LONGEST_REQUEST_WAIT_MS)
    const { to, params } = callFor(as, query, { limit, cursor, revision, waitMs })
    try {
      const origin = await this.hosts.originOf(to)
      const call = {
        as,
        origin,
        params,
        signal,
        isLongPoll: true,
        timeoutMs: CALL_TIMEOUT_MS + waitMs,
      }
      return withRoles(
        query.clique,
        outputOf(getMembers, await this.hosts.sendToHost(getMembers.nsid, call)),
      )
    } catch {
      // The plain call follows a move, suits an older host, and names the failure.
      return this.members(as, query, asked)
    }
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
    return cliques.map(({ clique, name, memberCount, role, collections }) => ({
      clique,
      role: roleAt(rankOf(role)),
      collections,
      name: name?.slice(0, 256).toWellFormed(),
      memberCount,
    }))
  }

  async findMembers(
    as: string,
    query: CliqueQuery,
    did: string,
    others: string[],
  ): Promise<Map<string, Role>> {
    const answer = await this.hosts.query(
      network.habitat.clique.isMember.main,
      callFor(as, query, { did, others }),
    )
    const { found, role, othersFound = [], othersRoles = [] } = answer
    const members = new Map(
      othersFound.map((other, index) => [other, roleIn(query.clique, other, othersRoles[index])]),
    )
    if (found) members.set(did, roleIn(query.clique, did, role))
    else members.delete(did)
    return members
  }
}

/** A host from before roles names none. */
function roleIn(clique: string, did: string, role?: string): Role {
  return did === cliqueOwner(clique) ? 'manager' : roleAt(rankOf(role))
}

function withRoles(clique: string, roster: Roster): Roster {
  return {
    ...roster,
    roles: roster.roles ?? roster.members.map((did) => ({ did, role: roleIn(clique, did) })),
  }
}
