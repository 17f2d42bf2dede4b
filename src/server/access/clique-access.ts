// Applies the policy to cliques: who may see, manage and invite.

import type { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { cliqueOwner, isClique } from '../../protocol/ids.js'
import { roleAt } from '../../protocol/roles.js'
import { denied, forbidden, invalid } from '../errors.js'
import type { Reader } from '../store/sql/database.js'
import type { Rank } from '../store/sql/schema.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { type Action, actionOnRole, LEAST_RANK, may, OWNER, STRANGER } from './policy.js'
import { isBlocked } from './rule.js'

const selectRole = statement(
  (p: Slots<{ clique: string; did: string }>, _, dialect) => sql<{ role: Rank }>`
    select m.role from clique c cross join member m
    where c.clique = ${p.clique} and c.deleted = 0 and m.clique = ${p.clique} and m.did = ${p.did}
      and not ${isBlocked(sql`c.owner`, p.did, dialect)}`,
)

const selectKeptPlace = statement(
  (p: Slots<{ clique: string; did: string }>, _, dialect) => sql`
    select 1 as one from clique c cross join member m
    where c.clique = ${p.clique} and c.deleted = 0 and m.clique = ${p.clique} and m.did = ${p.did}
      and ${isBlocked(sql`c.owner`, p.did, dialect)}`,
)

const selectHighestRole = statement(
  (p: Slots<{ clique: string; dids: string[] }>, _, dialect) => sql<{ role: Rank | null }>`
    select max(role) as role from member where clique = ${p.clique} and ${dialect.isAmong('did', p.dids)}`,
)

export function cliqueNotFound(): XRPCError {
  return invalid('You have no such clique', 'CliqueNotFound')
}

/** It is the same for every clique, so it tells nothing of one. */
export function onlyOwner(): XRPCError {
  return forbidden("Only the clique's owner can do this")
}

/** For a member, who knows their role. */
export function roleTooLow(rank: Rank, action: Action): XRPCError {
  const least = LEAST_RANK[action]
  if (least === OWNER) return onlyOwner()
  return forbidden(`This takes the role ${roleAt(least)}, and yours is ${roleAt(rank)}`)
}

/** To anyone but its owner, a clique that is missing looks like one that they are not in. */
export function noSuchClique(clique: string, did: string): XRPCError {
  return cliqueOwner(clique) === did ? cliqueNotFound() : denied()
}

export async function rankIn(tx: Reader, clique: string, did: string): Promise<Rank> {
  const member = await tx.first(selectRole, { clique, did })
  return !member ? STRANGER : cliqueOwner(clique) === did ? OWNER : member.role
}

/** Whether they are blocked, and would be in the clique otherwise. All that they may do with it is leave. */
export async function hasKeptPlace(tx: Reader, clique: string, did: string): Promise<boolean> {
  return (await tx.first(selectKeptPlace, { clique, did })) !== undefined
}

/** Resolves to their rank in it. */
export async function assertMayInClique(
  tx: Reader,
  clique: string,
  did: string,
  action: Action,
): Promise<Rank> {
  const rank = await rankIn(tx, clique, did)
  if (rank === STRANGER) throw noSuchClique(clique, did)
  if (!may(rank, action)) throw roleTooLow(rank, action)
  return rank
}

/** For granting to a clique as the owner's own, or nesting it. */
export function assertOwnsClique(did: string, clique: string): void {
  if (cliqueOwner(clique) !== did) throw denied()
}

/** The rank with which someone who manages a clique narrows the invites of those nested in it. */
export function rankOverNested({ isByOwner }: { isByOwner: boolean }): Rank {
  return isByOwner ? OWNER : LEAST_RANK.manageMembers
}

/** An invite lasts only while its maker could make it. `role` is theirs in the clique, if they have one. */
export function mayKeepInvites(role: Rank = STRANGER): boolean {
  return may(role, 'manageMembers')
}

/** For an invite with this role, or a member who is to get it. */
export function assertMayGive(rank: Rank, role?: Rank): void {
  if (!may(rank, actionOnRole(role))) throw roleTooLow(rank, actionOnRole(role))
}

/** For removing these members or setting their roles. They are DIDs, or nested cliques. */
export async function assertMayChangeMembers(
  tx: Reader,
  clique: string,
  rank: Rank,
  members: string[],
): Promise<void> {
  if (members.some(isClique) && !may(rank, 'nestCliques')) throw onlyOwner()
  const highest = await tx.first(selectHighestRole, { clique, dids: members })
  assertMayGive(rank, highest!.role ?? undefined)
}
