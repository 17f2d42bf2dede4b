// Queues notifications inside the write that causes them. The courier sends them later.
import { sql } from 'kysely'
import { ANYONE, isClique } from '../../../protocol/ids.js'
import { entriesOfShare } from '../../access/shares.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { insertBatch, orUpdate } from '../../store/sql/tables.js'
import type { CliqueEvent, EntryEvent, MembersEvent } from '../../store/write-events.js'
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

const upsertQuietJobs = insertBatch(
  'outbox',
  ['owner', 'collection', 'target', 'attempts', 'due_at', 'queued_at'],
  sql`${orUpdate('outbox', ['attempts', 'due_at', 'queued_at'])}
    where outbox.queued_at <= excluded.queued_at - ${sql.lit(QUIET_MS)}`,
)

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

/** Does nothing if the same job was queued within `quietMs`, which is what merges bursts. */
export async function enqueue(tx: Writer, job: JobKey, quietMs = QUIET_MS): Promise<void> {
  const now = Date.now()
  await tx.post(upsertJob, { ...job, now, quietSince: now - quietMs }, () =>
    tx.signal(OUTBOX_TOPIC),
  )
}

export function followJob(clique: string): JobKey {
  return { owner: '', collection: '', target: `follow ${clique}` }
}

/** Listens to writes, and queues a notice for whoever has something new to read. */
export async function queueNotices(write: OwnerWrite): Promise<void> {
  const { tx, owner, events } = write
  const announced = new Set<string>()
  const newCliques = new Set<string>()
  for (const event of events) {
    if (
      event.kind === 'entry' &&
      event.action === 'put' &&
      event.effect === 'allow' &&
      event.grantee !== ANYONE
    )
      await announceShare(write, event, announced)
    if (event.kind === 'clique' && event.action === 'create') newCliques.add(event.clique)
    else if ('action' in event && (event.action === 'setRole' || event.action === 'update'))
      continue
    else if (event.kind === 'members' || event.kind === 'clique')
      await announceChange(tx, owner, event, newCliques.has(event.clique))
  }
}

async function announceShare(
  { tx, owner, turn, now }: OwnerWrite,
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
  await turn.once(name, () =>
    isNews
      ? enqueue(tx, job, 0)
      : tx.gather(upsertQuietJobs, { ...job, attempts: 0, due_at: now, queued_at: now }, () =>
          tx.signal(OUTBOX_TOPIC),
        ),
  )
}

async function announceChange(
  tx: Writer,
  owner: string,
  event: MembersEvent | CliqueEvent,
  isNew: boolean,
): Promise<void> {
  const { clique } = event
  const queue = (target: string): Promise<void> => enqueue(tx, { owner, collection: '', target }, 0)
  const followers = isNew ? [] : await tx.all(takeFollowers, { owner, clique })
  for (const { did } of followers) await queue(`changed ${clique} ${did}`)
  if (event.action !== 'add') return
  const hasGrants = await tx.first(selectCliqueShares, { clique })
  // A clique that is made with its grant is announced as that share.
  if (isNew && hasGrants) return
  const size = (await tx.first(selectClique, { clique }))?.member_count ?? 0
  for (const did of event.dids) {
    if (size <= LARGEST_ANNOUNCED_CLIQUE) await queue(`changed ${clique} ${did}`)
    if (hasGrants) await queue(`${clique} ${did}`)
  }
}
