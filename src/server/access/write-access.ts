// What each role may write. The role itself comes from the rule, in the owner's transaction.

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
import { DENIED, type Viewpoint, decision, presentWorld, roleOf } from './rule.js'
import { isCliqueOf } from './shares.js'
import type { ForeignGrant, Outlook } from './viewpoints.js'

type Confined = Viewpoint & Confinement & { owner: string }

const selectDecision = statement((p: Slots<RecordKey & Viewpoint>, _, dialect) => {
  const entries = sql`entry where ${matches(p, 'owner', 'collection', 'rkey')}`
  return sql<{ decision: number | null; has_entries: number | boolean }>`
    select ${decision(p, presentWorld(p, dialect))} as decision, ${dialect.hasRow(entries)} as has_entries`
})

const selectOpenClique = statement(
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
      and m.role > 0 and c.deleted = 0`,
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
    where ${confinedTo(p, target.collection, dialect)} and ${roleOf(target, presentWorld(p, dialect))} > 0 limit 1`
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
): Promise<boolean> {
  const row = await tx.first(selectOpenClique, { clique, owner, did })
  return (
    row !== undefined &&
    row.role >= RANK.contributor &&
    JSON.parse(row.collections).includes(collection)
  )
}

export async function roleFor(
  tx: Reader,
  viewpoint: Viewpoint,
  { owner, collection, rkey }: RecordKey,
): Promise<Rank> {
  const row = (await tx.first(selectDecision, { ...viewpoint, owner, collection, rkey }))!
  return row.decision === DENIED ? -1 : (row.decision ?? -1)
}

export async function mayChange(
  tx: Reader,
  viewpoint: Viewpoint,
  key: RecordKey,
  createdBy: string,
): Promise<boolean> {
  const needed = createdBy === viewpoint.reader ? RANK.contributor : RANK.writer
  return (await roleFor(tx, viewpoint, key)) >= needed
}

export async function mayCreate(
  tx: Reader,
  viewpoint: Viewpoint,
  key: RecordKey,
  clique?: string,
): Promise<boolean> {
  const row = (await tx.first(selectDecision, { ...viewpoint, ...key }))!
  // Otherwise they could take a key that the owner will fill with something else.
  if (!isValidTid(key.rkey) || row.has_entries) return false
  if (row.decision === DENIED) return false
  return clique
    ? isOpenClique(tx, key, clique, viewpoint.reader)
    : (row.decision ?? 0) >= RANK.contributor
}

/** Whether they may write any record of the owner's in these collections, and so have a use for a blob. */
export async function mayUpload(
  tx: Reader,
  viewpoint: Viewpoint,
  owner: string,
  collections?: string[],
): Promise<boolean> {
  const { reader, hostedCliques, vouchedRoles } = viewpoint
  const joined = await tx.all(selectContributedCliques, { owner, reader })
  const open = new Set<string>(joined.flatMap((row) => JSON.parse(row.collections)))
  for (const collection of withinScope(collections, [...open])!) {
    const row = await tx.first(selectDecision, { ...viewpoint, owner, collection, rkey: '' })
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
      ...viewpoint,
      ...confinement(collections),
      owner,
      grantees,
    })) !== undefined
  )
}

/** Refuses as a read is refused. If the answer hangs on a clique whose host is down, that is an outage. */
export async function assertAllowed(
  outlook: Outlook,
  isAllowed: (viewpoint: Viewpoint) => Promise<boolean>,
): Promise<void> {
  const viewpoint = { ...outlook, now: Date.now() }
  const allowed = await isAllowed(viewpoint)
  const { unanswered } = outlook
  if (unanswered.length > 0) {
    // As a mere reader of a record, a member would lose the role that its collection gives.
    const ranks = allowed ? [] : [RANK.contributor, RANK.writer]
    const asMember = {
      ...viewpoint,
      vouchedCliques: [
        ...outlook.vouchedCliques,
        ...unanswered.map(({ owner, grantee }) => `${owner} ${grantee}`),
      ],
      vouchedRoles: [
        ...outlook.vouchedRoles,
        ...unanswered.flatMap(({ grantee }) => ranks.map((rank) => `${grantee} ${rank}`)),
      ],
    }
    if ((await isAllowed(asMember)) !== allowed)
      throw upstreamFailure('This is shared with a clique whose host does not answer')
  }
  if (!allowed) throw denied()
}
