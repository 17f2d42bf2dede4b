// Applies the policy to records and blobs. The role comes from the rule, in the owner's transaction.

import { isValidTid } from '@atproto/syntax'
import { sql } from 'kysely'
import { ANYONE, type RecordKey } from '../../protocol/ids.js'
import { RANK } from '../../protocol/roles.js'
import { denied, upstreamFailure } from '../errors.js'
import type { Reader } from '../store/sql/database.js'
import type { Rank } from '../store/sql/schema.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import { type Confinement, confinedTo, confinement } from './callers/confinement.js'
import { withinScope } from './callers/scopes.js'
import { mayUseVersions } from './past-access.js'
import { type Action, LEAST_RANK, may, STRANGER } from './policy.js'
import type { ForeignGrant, ResolvedPrincipal } from './principals.js'
import { DENIED, type Principal, decision, currentState, roleOf } from './rule.js'
import { isCliqueOf } from './shares.js'

type Confined = Principal & Confinement & { owner: string }

const selectDecision = statement(
  (p: Slots<RecordKey & Principal>, _, dialect) => sql<{ decision: number | null }>`
    select ${decision(p, currentState(p, dialect))} as decision`,
)

/** What is at a key that has no record. All but `has_…` are null if it has no versions. */
const selectVacancy = statement((p: Slots<RecordKey>, _, dialect) => {
  const isAtKey = matches(p, 'owner', 'collection', 'rkey')
  return sql<{
    has_entries: number | boolean
    has_allows: number | boolean
    cid: string | null
    clique: string | null
    updated_by: string | null
  }>`
    select ${dialect.hasRow(sql`entry where ${isAtKey}`)} as has_entries,
      ${dialect.hasRow(sql`entry where ${isAtKey} and effect || '' = 'allow'`)} as has_allows, newest.*
    from (select 1 as one) one left join (
      select cid, clique, updated_by from version where ${isAtKey} order by at desc limit 1) newest on true`
})

const selectMayUseVersions = statement(
  (p: Slots<RecordKey & Principal>, _, dialect) =>
    sql<{ allowed: number | boolean }>`select ${mayUseVersions(p, p, dialect)} as allowed`,
)

export const selectOpenClique = statement(
  (p: Slots<{ clique: string; owner: string; did: string }>) =>
    sql<{ collections: string; role: Rank }>`
      select c.collections, (select role from member where ${matches(p, 'clique', 'did')}) as role
      from clique c where ${matches(p, 'clique')} and c.owner || '' = ${p.owner} and c.deleted = 0`,
)

const selectContributedCliques = statement(
  (p: Slots<{ owner: string; reader: string }>, _, dialect) => sql<{
    clique: string
    collections: string
  }>`
    select c.clique, c.collections from member m ${dialect.lookUp('clique c', sql`c.clique = m.clique`)}
    where m.did = ${p.reader} and ${isCliqueOf(sql`m.clique`, p.owner)} and ${dialect.via('member_by_did', 'm')}
      and m.role >= ${sql.lit(LEAST_RANK.uploadBlob)} and c.deleted = 0`,
)

const selectWritableEntry = statement((p: Slots<Confined & { grantees: string[] }>, _, dialect) => {
  const target = {
    owner: p.owner,
    collection: sql<string>`g.collection`,
    rkey: sql<string>`g.rkey`,
  }
  const givesRole = sql`g.owner = ${p.owner} and g.grantee = o.value and g.role > 0 and ${dialect.via('entry_by_role', 'g')}`
  return sql`select 1 as one from ${dialect.itemsOf(p.grantees)} o
    ${dialect.lookUp(dialect.pinned('entry_by_role', 'entry g'), givesRole)}
    where ${confinedTo(p, target.collection, dialect)} and ${roleOf(target, currentState(p, dialect))} >= ${sql.lit(LEAST_RANK.uploadBlob)} limit 1`
})

/** The owner's grants to other people's cliques that give more than reading. */
export const selectForeignRoles = statement(
  (p: Slots<{ owner: string }>, _, dialect) => sql<ForeignGrant>`
    select distinct s.owner, s.grantee from share s where s.owner = ${p.owner} and s.is_foreign + 0 = 1 and ${dialect.hasRow(
      sql`${sql.raw(dialect.pinned('entry_by_role', 'entry g'))} where g.owner = s.owner and g.grantee = s.grantee
        and g.role > 0 and ${dialect.via('entry_by_role', 'g')}`,
    )}`,
)

/** Whether `did` may create records of this collection in one of the owner's cliques. */
async function isOpenClique(
  tx: Reader,
  { owner, collection }: Omit<RecordKey, 'rkey'>,
  clique: string,
  did: string,
  action: Action,
): Promise<boolean> {
  const row = await tx.first(selectOpenClique, { clique, owner, did })
  return (
    row !== undefined && may(row.role, action) && JSON.parse(row.collections).includes(collection)
  )
}

export async function roleFor(
  tx: Reader,
  principal: Principal,
  { owner, collection, rkey }: RecordKey,
): Promise<Rank> {
  const row = (await tx.first(selectDecision, { ...principal, owner, collection, rkey }))!
  return row.decision === DENIED ? STRANGER : (row.decision ?? STRANGER)
}

/** As much of a write as decides whether it is allowed. */
export interface Attempt {
  action: 'create' | 'put' | 'patch' | 'delete' | 'restore'
  grants?: { grantee: string; expiresAt?: number }[]
  createGranteesClique?: boolean
  inClique?: boolean
}

/** A call with no writes has no record to ask the rule about, so only the owner may make one. */
export function assertMayCall(did: string, owner: string, writes: unknown[]): void {
  if (writes.length === 0 && did !== owner) throw denied()
}

/** For anyone but the owner. `old` is the record that is at the key now. */
export async function mayWrite(
  tx: Reader,
  principal: Principal,
  { action, grants = [], createGranteesClique, inClique = false }: Attempt,
  key: RecordKey,
  old?: { created_by: string; taken_down: number },
): Promise<boolean> {
  if (old?.taken_down) return false
  if (action === 'restore') {
    return old
      ? may(await roleFor(tx, principal, key), 'useVersions')
      : mayUndelete(tx, principal, key, inClique)
  }
  // Only the owner shares. Others may name one grantee, which is the clique that they create in.
  const [grant, ...more] = grants
  if (createGranteesClique || more.length > 0 || grant?.expiresAt) return false
  if (!old && (action === 'create' || action === 'put'))
    return mayCreate(tx, principal, key, grant?.grantee)
  if (grant && action === 'put') return false
  // With no record to change, or a create that finds one, the write goes on only to be told so.
  const needed = changeAction(action === 'create' ? undefined : old, principal.reader)
  return may(await roleFor(tx, principal, key), needed)
}

/** What it takes to change the record, or its document. */
export function changeAction(record: { created_by: string } | undefined, did: string): Action {
  return !record || record.created_by === did ? 'changeOwnRecord' : 'changeOthersRecord'
}

async function mayCreate(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
  clique = '',
): Promise<boolean> {
  const vacancy = (await tx.first(selectVacancy, key))!
  // Otherwise they could take a key that the owner will fill with something else.
  if (!isValidTid(key.rkey) || vacancy.has_entries) return false
  // Otherwise a restore would put the earlier record's values before other readers.
  const isTaken = vacancy.cid !== null && (vacancy.cid !== '' || vacancy.clique !== clique)
  return !isTaken && hasRoleAtVacancy(tx, principal, key, clique, 'createRecord')
}

export async function mayReadVersions(
  tx: Reader,
  principal: Principal,
  { owner, collection, rkey }: RecordKey,
): Promise<boolean> {
  const row = await tx.first(selectMayUseVersions, { ...principal, owner, collection, rkey })
  return Boolean(row!.allowed)
}

/** For someone who may read the versions. A deleted record has no entries left to give its clique's writers their role. */
export async function roleForVersions(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
): Promise<Rank> {
  return Math.max(await roleFor(tx, principal, key), LEAST_RANK.useVersions)
}

/** For someone who has deleted the record. It takes what the deletion took, so a contributor can undo their own. */
export function mayUndoDeletion(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
  createdBy: string,
): Promise<boolean> {
  const action = createdBy === principal.reader ? 'changeOwnRecord' : 'changeOthersRecord'
  return mayUndelete(tx, principal, key, true, action)
}

/** For a deleted record. With `inClique`, it is to return to the clique that it was in. */
async function mayUndelete(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
  inClique: boolean,
  action: Action = 'useVersions',
): Promise<boolean> {
  const { has_allows, cid, clique, updated_by } = (await tx.first(selectVacancy, key))!
  // A key such as `self` that the owner has emptied, or has prepared, is theirs to fill.
  if (has_allows || !(isValidTid(key.rkey) || (cid === '' && updated_by))) return false
  return hasRoleAtVacancy(tx, principal, key, (inClique && cid === '' && clique) || '', action)
}

/** In the clique, or with none by the collection's entries. */
async function hasRoleAtVacancy(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
  clique: string,
  action: Action,
): Promise<boolean> {
  const row = (await tx.first(selectDecision, { ...principal, ...key }))!
  if (row.decision === DENIED) return false
  return clique
    ? isOpenClique(tx, key, clique, principal.reader, action)
    : may(row.decision ?? STRANGER, action)
}

/** Whether they may write any record of the owner's in these collections, and so have a use for a blob. */
export async function mayUpload(
  tx: Reader,
  principal: Principal,
  owner: string,
  collections?: string[],
): Promise<boolean> {
  const { reader, hostedCliques, vouchedRoles } = principal
  const joined = await tx.all(selectContributedCliques, { owner, reader })
  const open = new Set<string>(joined.flatMap((row) => JSON.parse(row.collections)))
  for (const collection of withinScope(collections, [...open])!) {
    const row = await tx.first(selectDecision, { ...principal, owner, collection, rkey: '' })
    if (row!.decision !== DENIED) return true
  }
  const vouched = vouchedRoles.map((text) => text.split(' ')[0]!)
  const grantees = [
    reader,
    ANYONE,
    ...joined.map(({ clique }) => clique),
    ...hostedCliques,
    ...vouched,
  ]
  return (
    (await tx.first(selectWritableEntry, {
      ...principal,
      ...confinement(collections),
      owner,
      grantees,
    })) !== undefined
  )
}

/** Refuses as a read is refused. If the answer hangs on a clique whose host is down, that is an outage. */
export async function assertAllowed(
  resolved: ResolvedPrincipal,
  now: number,
  isAllowed: (principal: Principal) => Promise<boolean>,
): Promise<void> {
  const principal = { ...resolved, now }
  const allowed = await isAllowed(principal)
  const { unanswered } = resolved
  if (unanswered.length > 0) {
    // As a mere reader of a record, a member would lose the role that its collection gives.
    const ranks = allowed ? [] : [RANK.contributor, RANK.writer]
    const asMember = {
      ...principal,
      vouchedCliques: [
        ...resolved.vouchedCliques,
        ...unanswered.map(({ owner, grantee }) => `${owner} ${grantee}`),
      ],
      vouchedRoles: [
        ...resolved.vouchedRoles,
        ...unanswered.flatMap(({ grantee }) => ranks.map((rank) => `${grantee} ${rank}`)),
      ],
    }
    if ((await isAllowed(asMember)) !== allowed)
      throw upstreamFailure('This is shared with a clique whose host does not answer')
  }
  if (!allowed) throw denied()
}
