import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { deleteBlobRow } from '../features/blobs/blob-rows.js'
import { type LooseObjects, disown } from '../features/blobs/loose-objects.js'
import { deleteRecordRow } from '../features/records/record-rows.js'
import type { Host } from '../host/host.js'
import { BATCH_BYTES, BATCH_ROWS } from '../limits.js'
import { selectHome } from '../store/homes.js'
import type { Database, Writer } from '../store/sql/database.js'
import { UNSCRUBBED_ERASURE, upsertMeta } from '../store/sql/meta.js'
import { DECLARATIONS, type Schema, type TablesThat } from '../store/sql/schema.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import { deleteBatch } from '../store/sql/tables.js'
import { selectAccount } from '../store/transactor.js'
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

// The row stays, for restores. It names its founder only where their devices will ask for it.
const emptyHome = statement(
  (p: Owned) => sql`
    update home set secrets = null, signing_key = '', request = '', pending = '', collections = '[]',
      founder = case when is_own = 1 then founder else '' end
    where owner = ${p.owner} and signing_key <> ''`,
)

/** Erases a bounded part of what the owner has in a table. Resolves to 0 once there is none. */
type EraseSome = (tx: Writer, owner: string) => Promise<number>

const CUSTOM_STEPS: Record<TablesThat<'erase', 'custom'>, EraseSome> = {
  record: eraseSomeRecords,
  clique: eraseSomeCliques,
  blob: eraseSomeBlobs,
  home: (tx, owner) => tx.run(emptyHome, { owner }),
}

// Entries go first, so that nothing is shared while the rest goes.
const STEPS = [...declaredSteps(true), ...declaredSteps(false), ...Object.values(CUSTOM_STEPS)]

function declaredSteps(isFirst: boolean): EraseSome[] {
  return DECLARATIONS.flatMap(([table, { erase }]) => {
    if (erase === 'custom' || 'not' in erase || Boolean(erase.isFirst) !== isFirst) return []
    const isOwn = (p: Owned) => sql`${sql.ref(erase.by)} = ${p.owner}`
    const remove = deleteBatch(table, isOwn, erase.rowsPerStep)
    return (tx: Writer, owner: string) => tx.run(remove, { owner })
  })
}

/** Removes the data of deleted accounts and homes. Others' grants to them, and cliques with them in, are others' data. */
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
    if (account.is_home) return (await this.db.first(selectHome, { owner }))?.state === 'erased'
    const { accounts, deletions } = this.host
    const deletedAt = await deletions.announcedAt(owner)
    if (deletedAt !== undefined && deletedAt >= account.created_at) return true
    if (await accounts.has(owner)) return false
    const isProven = account.deletion_begun === 1 || (await deletions.isGone(owner))
    return isProven && !(await accounts.getFresh(owner))
  }

  /** The account's row goes last, so after a crash the next sweep finds it and carries on. */
  async #erase(owner: string): Promise<void> {
    const step = (work: (tx: Writer) => Promise<number>): Promise<number> =>
      this.db.write(
        async (tx) => {
          await tx.lock(owner)
          // Another process may have finished, and the account have come back since.
          return (await tx.first(selectAccount, { owner }))?.erasing ? work(tx) : 0
        },
        { isBulk: true },
      )
    await this.db.write(async (tx) => {
      await tx.lock(owner)
      // A home can have come back since it was found to be erased.
      const home = await tx.first(selectHome, { owner })
      if (!home || home.state === 'erased') await tx.run(markErasing, { owner })
    })
    for (const eraseSome of STEPS) while (await step((tx) => eraseSome(tx, owner)));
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
    await tx.pipeline(deleteRecordRow, record)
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
    await tx.pipeline(deleteBlobRow, blob)
    await disown(tx, owner, blob.storage_key)
  }
  return blobs.length
}
