// Queues notifications inside the write that causes them. The courier sends them later.
import { sql } from 'kysely'
import { isClique } from '../../../protocol/ids.js'
import { entriesOfShare } from '../../access/shares.js'
import type { OwnerWrite } from '../../store/ledger.js'
import type { Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import type { EntryEvent, MembersEvent } from '../../store/write-events.js'

export type Job = Schema['outbox']
export type JobKey = Pick<Job, 'owner' | 'collection' | 'target'>

/** How long a finished job is remembered. */
export const JOB_MEMORY_MS = 30 * 86_400_000
const QUIET_MS = 3_600_000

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

export const selectCliqueShares = statement((p: Slots<{ clique: string }>, _, dialect) => {
  const allows = sql`${entriesOfShare(dialect)} and e.effect = 'allow'`
  return sql<{ owner: string; collection: string }>`
    select s.owner, s.collection from share s
    where s.grantee = ${p.clique} and ${dialect.via('share_by_grantee', 's')}
      and ${dialect.hasRow(allows)}`
})

/** Does nothing if the same job was queued within `quietMs`, which is what merges bursts. */
export async function enqueue(tx: Writer, job: JobKey, quietMs = QUIET_MS): Promise<void> {
  const now = Date.now()
  await tx.run(upsertJob, { ...job, now, quietSince: now - quietMs })
}

/** Listens to writes, and queues a notice for whoever has something new to read. */
export async function queueNotices({ tx, owner, events }: OwnerWrite): Promise<void> {
  const newCliques = new Set<string>()
  for (const event of events) {
    if (event.kind === 'clique') newCliques.add(event.clique)
    if (event.kind === 'entry' && event.action === 'put' && event.effect === 'allow')
      await announceShare(tx, owner, event)
    // A new clique's members hear of it with its first grant.
    if (event.kind === 'members' && event.action === 'add' && !newCliques.has(event.clique))
      await announceMembers(tx, owner, event)
  }
}

function announceShare(tx: Writer, owner: string, event: EntryEvent): Promise<void> {
  const { collection, grantee, isFirstInCollection, replaced } = event
  // A clique may have gained members while it had no grant.
  const isNews = isClique(grantee) && (isFirstInCollection || replaced === 'deny')
  return enqueue(tx, { owner, collection, target: grantee }, isNews ? 0 : QUIET_MS)
}

/** These jobs have no collection, and `<clique> <member>` as their target. */
async function announceMembers(
  tx: Writer,
  owner: string,
  { clique, dids }: MembersEvent,
): Promise<void> {
  if (!(await tx.first(selectCliqueShares, { clique }))) return
  for (const did of dids)
    await enqueue(tx, { owner, collection: '', target: `${clique} ${did}` }, 0)
}
