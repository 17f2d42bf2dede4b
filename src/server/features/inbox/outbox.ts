// Queues notifications inside the write that causes them. The courier sends them later.
import { sql } from 'kysely'
import { entriesOfShare } from '../../access/shares.js'
import type { OwnerWrite } from '../../store/ledger.js'
import type { Writer } from '../../store/sql/database.js'
import { via } from '../../store/sql/indexes.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, hasRow, pick, statement } from '../../store/sql/statement.js'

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
    where s.grantee = ${p.clique} and ${via('share_by_grantee', 's', dialect)}
      and ${hasRow(allows, dialect)}`
})

/** Does nothing if the same job was queued within `quietMs`, which is what merges bursts. */
export async function enqueue(tx: Writer, job: JobKey, quietMs = QUIET_MS): Promise<void> {
  const now = Date.now()
  await tx.run(upsertJob, { ...job, now, quietSince: now - quietMs })
}

export function announceShare(
  { tx, owner }: OwnerWrite,
  { collection, grantee }: { collection: string; grantee: string },
  isNew: boolean,
): Promise<void> {
  // A clique may have gained members while it had no grant.
  const quietMs = isNew && grantee.startsWith('clique:') ? 0 : QUIET_MS
  return enqueue(tx, { owner, collection, target: grantee }, quietMs)
}

/** These jobs have no collection, and `<clique> <member>` as their target. */
export async function announceMembers(
  { tx, owner }: OwnerWrite,
  clique: string,
  dids: string[],
): Promise<void> {
  if (!(await tx.first(selectCliqueShares, { clique }))) return
  for (const did of dids)
    await enqueue(tx, { owner, collection: '', target: `${clique} ${did}` }, 0)
}
