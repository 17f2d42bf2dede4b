// Queues notifications inside the write that causes them. The courier sends them later.
import { sql } from 'kysely'
import { ANYONE, isClique } from '../../../protocol/ids.js'
import { blockedAmong } from '../../access/blocks.js'
import { entriesOfShare, isCliqueOf, sharesNaming } from '../../access/shares.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { bufferedInsert, orUpdate } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import type { BlockEvent, CliqueEvent, EntryEvent, MembersEvent } from '../../store/write-events.js'
import { pacer } from '../../util/async.js'
import { selectClique } from '../cliques/clique-rows.js'

/**
 * A job with a `collection` tells its `target` of a share: a DID, a clique's members, or with `here <did>`
 * an account of this host. One without has one of these targets:
 * - `<clique> <did>`: tell a new member of the clique's shares
 * - `changed <clique> <did>`: tell their host that the clique has changed
 * - `follow <clique>`, with no owner: keep up with a clique on another host, for all who grant to it
 */
export type Job = Schema['outbox']
export type JobKey = Pick<Job, 'owner' | 'collection' | 'target'>

/** How long a finished job is remembered. */
export const JOB_MEMORY_MS = 30 * 86_400_000
export const OUTBOX_TOPIC = 'outbox'
const QUIET_MS = 3_600_000
// A notice for each member of a larger one would hold up everyone else's.
const LARGEST_ANNOUNCED_CLIQUE = 500

const upsertJob = statement((p: Slots<JobKey & { now: number; quietSince: number }>, db) => {
  const fresh = { attempts: 0, due_at: p.now, queued_at: p.now }
  return db
    .insertInto('outbox')
    .values({ ...pick(p, 'owner', 'collection', 'target'), ...fresh })
    .onConflict((conflict) =>
      conflict
        .columns(['owner', 'collection', 'target'])
        .doUpdateSet(fresh)
        .where('outbox.queued_at', '<=', p.quietSince),
    )
})

const upsertQuietJobs = bufferedInsert(
  'outbox',
  sql`${orUpdate('outbox', ['attempts', 'due_at', 'queued_at'])}
    where outbox.queued_at <= excluded.queued_at - ${sql.lit(QUIET_MS)}`,
)

const upsertJobs = bufferedInsert('outbox', orUpdate('outbox')).many

export const selectCliqueShares = statement((p: Slots<{ clique: string }>, _, dialect) => {
  const allows = sql`${entriesOfShare(dialect)} and e.effect = 'allow'`
  return sql<{ owner: string; collection: string }>`
    select s.owner, s.collection from share s
    where s.grantee = ${p.clique} and ${dialect.via('share_by_grantee', 's')}
      and ${dialect.hasRow(allows)}`
})

// A follower hears of one change, and asks again if it is still a member and still cares.
const takeFollowers = statement((p: Slots<{ owner: string; clique: string }>, db) =>
  db
    .deleteFrom('clique_follower')
    .where(matches(p, 'owner', 'clique'))
    .returning('did'),
)

const selectFollowed = statement(
  (p: Slots<{ owner: string; did: string }>, _, dialect) => sql<{ clique: string }>`
    select distinct f.clique from clique_follower f where f.owner = ${p.owner}
      and ${dialect.hasRow(sql`member m where m.clique = f.clique and m.did = ${p.did}`)}
    limit ${sql.lit(BATCH_ROWS)}`,
)
const selectGrantedByOthers = statement(
  (p: Slots<{ owner: string; did: string }>, _, dialect) => sql<{ grantee: string }>`
    select distinct s.grantee from share s where s.is_foreign = 1 and ${isCliqueOf(sql`s.grantee`, p.owner)}
      and ${dialect.via('share_foreign_by_clique', 's')}
      and ${dialect.hasRow(sql`member m where m.clique = s.grantee and m.did = ${p.did}`)}
    limit ${sql.lit(BATCH_ROWS)}`,
)
const selectSharedWith = statement((p: Slots<{ owner: string; did: string }>, _, dialect) => {
  const allows = sql`${entriesOfShare(dialect)} and e.effect = 'allow'`
  return sql<{ collection: string }>`
      select distinct collection from ${sharesNaming(p.did, sql`s.owner = ${p.owner} and ${dialect.hasRow(allows)}`, dialect)} named
      limit ${sql.lit(BATCH_ROWS)}`
})

/** Does nothing if the same job was queued within `quietMs`, which is what merges bursts. */
export async function enqueue(
  tx: Writer,
  job: JobKey,
  now: number,
  quietMs = QUIET_MS,
): Promise<void> {
  await tx.pipeline(upsertJob, { ...job, now, quietSince: now - quietMs }, () =>
    tx.signal(OUTBOX_TOPIC),
  )
}

export function followJob(clique: string): JobKey {
  return { owner: '', collection: '', target: `follow ${clique}` }
}

/** Listens to writes, and queues a notice for whoever has something new to read. */
export async function queueNotices(ctx: WriteContext): Promise<void> {
  const { events } = ctx
  const announced = new Set<string>()
  const newCliques = new Set<string>()
  const pause = pacer()
  for (const event of events) {
    await pause()
    if (
      event.kind === 'entry' &&
      event.action === 'put' &&
      event.effect === 'allow' &&
      event.grantee !== ANYONE
    )
      await announceShare(ctx, event, announced)
    if (event.kind === 'block') await announceBlock(ctx, event)
    if (event.kind === 'clique' && event.action === 'create') newCliques.add(event.clique)
    else if ('action' in event && (event.action === 'setRole' || event.action === 'update'))
      continue
    else if (event.kind === 'members' || event.kind === 'clique')
      await announceChange(ctx, event, newCliques.has(event.clique))
  }
}

/** Hosts that it leaves out look again within minutes, and ask before they send anything. */
async function announceBlock(
  { tx, owner, now }: WriteContext,
  { action, did }: BlockEvent,
): Promise<void> {
  const queue = (collection: string, target: string): Promise<void> =>
    enqueue(tx, { owner, collection, target }, now, 0)
  for (const { clique } of await tx.all(selectFollowed, { owner, did }))
    for (const follower of await tx.all(takeFollowers, { owner, clique }))
      await queue('', `changed ${clique} ${follower.did}`)
  if (action === 'block') return
  // They were told of nothing that was shared meanwhile.
  for (const { collection } of await tx.all(selectSharedWith, { owner, did }))
    await queue(collection, did)
  for (const { grantee } of await tx.all(selectGrantedByOthers, { owner, did }))
    await queue('', `${grantee} ${did}`)
}

async function announceShare(
  { tx, owner, now }: WriteContext,
  event: EntryEvent,
  announced: Set<string>,
): Promise<void> {
  const { collection, grantee, isFirstInCollection, replaced } = event
  // A clique may have gained members while it had no grant.
  const isNews = isClique(grantee) && (isFirstInCollection || replaced === 'deny')
  const name = `announce ${collection} ${grantee} ${isNews}`
  if (announced.has(name)) return
  announced.add(name)
  const job = { owner, collection, target: grantee }
  if (isNews) return enqueue(tx, job, now, 0)
  await tx.buffer(upsertQuietJobs, { ...job, attempts: 0, due_at: now, queued_at: now }, () =>
    tx.signal(OUTBOX_TOPIC),
  )
}

async function announceChange(
  { tx, owner, now }: WriteContext,
  event: MembersEvent | CliqueEvent,
  isNew: boolean,
): Promise<void> {
  const { clique } = event
  const queue = async (targets: string[]): Promise<void> => {
    if (targets.length === 0) return
    const job = { owner, collection: '', attempts: 0, due_at: now, queued_at: now }
    // PostgreSQL refuses a statement that would update one row twice.
    const rows = JSON.stringify([...new Set(targets)].map((target) => ({ ...job, target })))
    await tx.pipeline(upsertJobs, { rows })
    tx.signal(OUTBOX_TOPIC)
  }
  const followers = isNew ? [] : await tx.all(takeFollowers, { owner, clique })
  await queue(followers.map(({ did }) => `changed ${clique} ${did}`))
  if (event.action !== 'add') return
  const hasGrants = await tx.first(selectCliqueShares, { clique })
  // A clique that is made with its grant is announced as that share.
  if (isNew && hasGrants) return
  const size = (await tx.first(selectClique, { clique }))?.member_count ?? 0
  const blocked = await blockedAmong(tx, owner, event.dids)
  const added = event.dids.filter((one) => !blocked.includes(one))
  if (size <= LARGEST_ANNOUNCED_CLIQUE) await queue(added.map((did) => `changed ${clique} ${did}`))
  if (hasGrants) await queue(added.map((did) => `${clique} ${did}`))
}
