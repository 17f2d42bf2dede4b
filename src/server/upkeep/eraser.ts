import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { deleteBlobRow } from '../features/blobs/blob-rows.js'
import { type LooseObjects, disown } from '../features/blobs/loose-objects.js'
import { WORD_ROWS_PER_STEP } from '../features/indexes/word-rows.js'
import { deleteRecordRow } from '../features/records/record-rows.js'
import type { Host } from '../host/host.js'
import { BATCH_BYTES, BATCH_ROWS } from '../limits.js'
import { selectAccount } from '../store/ledger.js'
import type { Database, Writer } from '../store/sql/database.js'
import { UNSCRUBBED_ERASURE, upsertMeta } from '../store/sql/meta.js'
import type { Schema } from '../store/sql/schema.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import { TABLES, deleteBatch } from '../store/sql/tables.js'
import { deleteSomeMembers } from './clique-purger.js'

type Owned = Slots<{ owner: string }>

const markDeletionBegun = statement((p: Owned, db) =>
  db.updateTable('account').set({ deletion_begun: 1 }).where(matches(p, 'owner')),
)
const markErasing = statement((p: Owned, db) =>
  db.updateTable('account').set({ erasing: 1 }).where(matches(p, 'owner')),
)
const deleteAccount = statement((p: Owned, db) =>
  db.deleteFrom('account').where(matches(p, 'owner')),
)
const expireLoose = statement((p: Owned, db) =>
  db.updateTable('loose_object').set({ due_at: 0 }).where(matches(p, 'owner')),
)
const selectRecords = statement((p: Owned, db) =>
  db
    .selectFrom('record')
    .select(['owner', 'collection', 'rkey', 'size'])
    .where(matches(p, 'owner'))
    .limit(sql.lit(BATCH_ROWS)),
)
const selectBlobs = statement((p: Owned, db) =>
  db.selectFrom('blob').selectAll().where(matches(p, 'owner')).limit(sql.lit(BATCH_ROWS)),
)
const selectCliques = statement((p: Owned, db, dialect) =>
  db
    .selectFrom('clique')
    .select('clique')
    .where(matches(p, 'owner'))
    .where(dialect.via('clique_by_owner', 'clique'))
    .limit(sql.lit(20)),
)
const deleteClique = statement((p: Slots<{ clique: string }>, db) =>
  db.deleteFrom('clique').where(matches(p, 'clique')),
)

// Entries go first, so that nothing is shared while the rest goes.
const PLAIN_TABLES = [
  'entry',
  'share',
  'invite',
  'nesting',
  'writer',
  'write_client',
  'blob_upload',
  'blob_ref',
  'history',
  'term',
  'collection',
  'access_event',
  'outbox',
  'inbox',
  'mute',
  'clique_follower',
  'clique_sharer',
  'feed_owner',
] as const
const plainDeletes = [
  ...PLAIN_TABLES.map((table) =>
    deleteBatch(table, (p: Owned) => sql`${sql.ref(TABLES[table][0])} = ${p.owner}`),
  ),
  deleteBatch('words', (p: Owned) => sql`owner = ${p.owner}`, WORD_ROWS_PER_STEP),
  deleteBatch('version', (p: Owned) => sql`owner = ${p.owner}`, 20),
  deleteBatch('feed_state', (p: Owned) => sql`reader = ${p.owner}`, 5),
]

/** Removes the data of deleted accounts. Others' grants to them, and cliques with them in, are others' data. */
export class Eraser {
  constructor(
    private readonly db: Database,
    private readonly loose: LooseObjects,
    private readonly host: Pick<Host, 'accounts' | 'deletions' | 'log'>,
  ) {}

  /** Leaves proof, in case the PDS dies after it drops the account and before it announces that. */
  async noteDeletionBegun(owner: string): Promise<void> {
    await this.db.write((tx) => tx.run(markDeletionBegun, { owner }))
  }

  /** For the moment of the deletion. A sweep clears blobs and the file once, for all that it erased. */
  async eraseAtOnce(owner: string): Promise<void> {
    await this.host.accounts.getFresh(owner)
    if (await this.eraseIfDeleted(owner))
      await this.loose.deleteDue().finally(() => this.db.scrub())
  }

  async eraseIfDeleted(owner: string): Promise<boolean> {
    const account = await this.db.first(selectAccount, { owner })
    if (!account || !(await this.#isDeleted(account))) return false
    await this.#erase(owner)
    return true
  }

  // A missing account is not proof: the PDS's database may be lost, or come from an old backup.
  async #isDeleted(account: Schema['account']): Promise<boolean> {
    if (account.erasing) return true
    const { owner } = account
    const { accounts, deletions } = this.host
    const deletedAt = await deletions.announcedAt(owner)
    if (deletedAt !== undefined && deletedAt >= account.created_at) return true
    if (await accounts.get(owner)) return false
    const isProven = account.deletion_begun === 1 || (await deletions.isGone(owner))
    return isProven && !(await accounts.getFresh(owner))
  }

  /** The account's row goes last, so after a crash the next sweep finds it and carries on. */
  async #erase(owner: string): Promise<void> {
    const step = (work: (tx: Writer) => Promise<number>): Promise<number> =>
      this.db.write(async (tx) => {
        await tx.lock(owner)
        // Another process may have finished, and the account have come back since.
        return (await tx.first(selectAccount, { owner }))?.erasing ? work(tx) : 0
      })
    await this.db.write(async (tx) => {
      await tx.lock(owner)
      await tx.run(markErasing, { owner })
    })
    for (const remove of plainDeletes) while (await step((tx) => tx.run(remove, { owner })));
    for (const erase of [eraseSomeRecords, eraseSomeCliques, eraseSomeBlobs]) {
      while (await step((tx) => erase(tx, owner)));
    }
    await step(async (tx) => {
      await tx.run(expireLoose, { owner })
      await tx.run(upsertMeta, { name: UNSCRUBBED_ERASURE, value: randomUUID() })
      tx.signal(owner)
      return tx.run(deleteAccount, { owner })
    })
    this.host.log.info({ did: owner }, 'erased the private data of a deleted account')
  }
}

async function eraseSomeRecords(tx: Writer, owner: string): Promise<number> {
  let bytes = 0
  for (const record of await tx.all(selectRecords, { owner })) {
    await tx.run(deleteRecordRow, record)
    if ((bytes += record.size) > BATCH_BYTES) break
  }
  return bytes
}

async function eraseSomeCliques(tx: Writer, owner: string): Promise<number> {
  const cliques = await tx.all(selectCliques, { owner })
  for (const row of cliques) {
    if ((await tx.run(deleteSomeMembers, row)) === BATCH_ROWS) break
    await tx.run(deleteClique, row)
    tx.signal(row.clique)
  }
  return cliques.length
}

async function eraseSomeBlobs(tx: Writer, owner: string): Promise<number> {
  const blobs = await tx.all(selectBlobs, { owner })
  for (const blob of blobs) {
    await tx.run(deleteBlobRow, blob)
    await disown(tx, owner, blob.storage_key)
  }
  return blobs.length
}
