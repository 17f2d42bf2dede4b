// Encrypts what was stored before there was a key, and changes keys. Each step is small, and can be repeated.
import { setTimeout as sleep } from 'node:timers/promises'
import { type RawBuilder, sql } from 'kysely'
import { isNamed } from '../errors.js'
import { BlobBytes } from '../features/blobs/blob-bytes.js'
import { selectBlob, upsertBlob } from '../features/blobs/blob-rows.js'
import { claimStaged, disown, LooseObjects, STAGING_MS } from '../features/blobs/loose-objects.js'
import { configOf } from '../features/indexes/config.js'
import { indexSome } from '../features/indexes/indexer.js'
import { BlobStorage } from '../host/blob-storage.js'
import { BATCH_BYTES, BATCH_ROWS } from '../limits.js'
import { readTable } from '../store/copy.js'
import { SEALED } from '../store/encryption/account-key.js'
import { CONTENT, type ContentTable, type Store } from '../store/encryption/store.js'
import { selectKeyUse } from '../store/encryption/vault.js'
import { Ledger, selectAccount, updateDataKey } from '../store/ledger.js'
import { OwnerWrite } from '../store/owner-write.js'
import type { Writer } from '../store/sql/database.js'
import { clearMeta, selectMeta, UNSCRUBBED_CONVERSION, upsertMeta } from '../store/sql/meta.js'
import type { Schema } from '../store/sql/schema.js'
import { matches, type Slots, statement } from '../store/sql/statement.js'
import { keyColumns, TABLES } from '../store/sql/tables.js'
import { chunkedBySize } from '../util/async.js'
import { messageOf } from '../util/message-of.js'
import type { Finding } from './checks.js'

type Report = (line: string) => void
type Row = Record<string, unknown>

export interface EncryptionState {
  plainValues: number
  plainBlobs: number
  plainIndexes: number
  /** Accounts whose key is wrapped by an earlier key of the operator's. */
  underOldKey: number
}

const TABLES_WITH_CONTENT = Object.keys(CONTENT) as ContentTable[]

const isPlain = (table: ContentTable): RawBuilder<boolean> =>
  sql`substr(${sql.ref(CONTENT[table])}, 1, 1) not in ('', ${sql.lit(SEALED)})`

function statementsFor(table: ContentTable) {
  const name = sql.table(table)
  const column = sql.ref(CONTENT[table])
  const key = keyColumns(table)
  const hasKey = (p: Slots<Row>): RawBuilder<boolean> => matches(p, ...TABLES[table])
  return {
    count: statement(
      () => sql<{ count: number }>`select count(*) as count from ${name} where ${isPlain(table)}`,
    ),
    selectNext: statement(
      (p: Slots<Row>) => sql<Row>`
      select ${key}, ${table === 'clique' ? sql`owner, 0 as size` : sql`size`} from ${name}
      where (${key}) > (${sql.join(TABLES[table].map((one) => p[one]))}) and ${isPlain(table)} order by ${key} limit ${sql.lit(BATCH_ROWS)}`,
    ),
    select: statement(
      (p: Slots<Row>) =>
        sql<{
          text: string
        }>`select ${column} as text from ${name} where ${hasKey(p)} and ${isPlain(table)}`,
    ),
    update: statement(
      (p: Slots<Row>) => sql`update ${name} set ${column} = ${p.text} where ${hasKey(p)}`,
    ),
  }
}

const countPlainBlobs = statement(
  () => sql<{ count: number }>`select count(*) as count from blob where seal = ''`,
)
const selectConfigured = statement(
  () => sql<Schema['collection']>`select * from collection where config <> ''`,
)
const expireLoose = statement(
  (p: Slots<{ due_at: number }>) =>
    sql`update loose_object set due_at = 0 where due_at < ${p.due_at}`,
)

export async function encryptionState(db: Store): Promise<EncryptionState> {
  let plainValues = 0
  for (const table of TABLES_WITH_CONTENT)
    plainValues += (await db.first(statementsFor(table).count, {}))!.count
  const configs = (await db.all(selectConfigured, {})).map(configOf)
  const uses = await db.all(selectKeyUse, {})
  return {
    plainValues,
    plainBlobs: (await db.first(countPlainBlobs, {}))!.count,
    plainIndexes: configs.filter(
      ({ paths, keyId, stale }) => (paths.length > 0 && !keyId) || stale.length > 0,
    ).length,
    underOldKey: uses.reduce(
      (sum, { fingerprint, accounts }) =>
        sum + (fingerprint === db.vault.fingerprint ? 0 : accounts),
      0,
    ),
  }
}

export class Encryptor {
  readonly #ledger: Ledger
  #reportedAt = 0

  constructor(
    private readonly db: Store,
    private readonly storage: BlobStorage,
    private readonly report: Report,
  ) {
    this.#ledger = new Ledger(db, [])
  }

  /** Uploads that began before `keySince` may have left plain bytes. Resolves to the blobs that it could not read. */
  async encrypt(keySince: number): Promise<number> {
    const { db } = this
    for (const table of TABLES_WITH_CONTENT) await this.#encryptTable(table)
    for (const { owner, collection } of await db.all(selectConfigured, {})) {
      while (await this.#step(owner, (write) => indexSome(write, collection)))
        this.#progress(`indexes: ${owner} ${collection}`)
    }
    const loose = new LooseObjects(db, this.storage, this.#ledger)
    const unreadable = await this.#encryptBlobs(loose)
    await db.write((tx) => tx.run(expireLoose, { due_at: keySince + STAGING_MS }))
    await loose.deleteDue()
    await this.#scrub()
    return unreadable
  }

  async rotate(): Promise<void> {
    const { db } = this
    let count = 0
    for await (const accounts of readTable(db, 'account')) {
      await db.write(async (tx) => {
        for (const { owner } of accounts) {
          await tx.lock(owner)
          const wrapped = (await tx.first(selectAccount, { owner }))?.data_key
          if (wrapped && !wrapped.startsWith(db.vault.fingerprint))
            await tx.run(updateDataKey, { owner, data_key: db.vault.wrap(owner, wrapped) })
        }
        await noteTraces(tx)
      })
      this.#progress(`accounts: ${(count += accounts.length)}`)
    }
    await this.#scrub()
  }

  async #encryptTable(table: ContentTable): Promise<void> {
    const { count, selectNext, select, update } = statementsFor(table)
    const total = (await this.db.first(count, {}))!.count
    let done = 0
    const start: Row = { owner: '', collection: '', rkey: '', clique: '', at: 0 }
    for (
      let rows = await this.db.all(selectNext, start);
      rows.length > 0;
      rows = await this.db.all(selectNext, rows.at(-1)!)
    ) {
      for (const [owner, own] of Map.groupBy(rows, (row) => row.owner as string)) {
        for (const batch of chunkedBySize(
          own,
          BATCH_ROWS,
          BATCH_BYTES,
          (row) => row.size as number,
        )) {
          await this.#step(owner, async (write) => {
            for (const row of batch) {
              const plain = await write.tx.first(select, row)
              if (plain)
                await write.tx.run(update, { ...row, text: write.sealed(table, row, plain.text) })
            }
          })
          this.#progress(`${table}: ${(done += batch.length)} of ${total}`)
        }
      }
    }
    this.report(`${table}: done`)
  }

  async #encryptBlobs(loose: LooseObjects): Promise<number> {
    const bytes = new BlobBytes(this.db, this.storage)
    const total = (await this.db.first(countPlainBlobs, {}))!.count
    let [done, unreadable] = [0, 0]
    for await (const blobs of readTable(this.db, 'blob')) {
      for (const blob of blobs.filter(({ seal }) => !seal)) {
        const staged = await bytes
          .readVerified(blob)
          .then((plain) => loose.stage(blob.owner, plain))
          .catch(messageOf)
        const row = await this.#step(blob.owner, async ({ tx }) => {
          const fresh = await tx.first(selectBlob, blob)
          if (fresh?.storage_key !== blob.storage_key || typeof staged === 'string') return fresh
          await claimStaged(tx, staged)
          await tx.run(upsertBlob, { ...fresh, storage_key: staged.storageKey, seal: staged.seal })
          return void (await disown(tx, blob.owner, blob.storage_key))
        })
        if (typeof staged !== 'string') await loose.discard(staged)
        else if (row && !row.seal)
          this.report(
            `cannot encrypt the blob ${blob.cid} of ${blob.owner} (${++unreadable}): ${staged}`,
          )
        this.#progress(`blob: ${++done} of ${total}`)
      }
      await loose.deleteDue()
    }
    this.report('blob: done')
    return unreadable
  }

  async #step<T>(owner: string, change: (write: OwnerWrite) => Promise<T>): Promise<T | undefined> {
    const start = performance.now()
    const result = await this.#ledger
      .write(owner, (write) => noteTraces(write.tx).then(() => change(write)))
      .catch((error) => (isNamed(error, 'RepoNotFound') ? undefined : Promise.reject(error)))
    // On SQLite, the PDS can write only between these transactions.
    await sleep(performance.now() - start)
    return result
  }

  async #scrub(): Promise<void> {
    this.report('Rewriting the database, so that no old copy stays in it')
    await this.db.scrub(true)
    await this.db.write((tx) => tx.run(clearMeta, { name: UNSCRUBBED_CONVERSION }))
  }

  #progress(line: string): void {
    if (Date.now() - this.#reportedAt < 1000) return
    this.#reportedAt = Date.now()
    this.report(line)
  }
}

/** So that doctor does not call it done, if the command dies before the rewrite. */
async function noteTraces(tx: Writer): Promise<void> {
  if (!(await tx.first(selectMeta, { name: UNSCRUBBED_CONVERSION })))
    await tx.run(upsertMeta, { name: UNSCRUBBED_CONVERSION, value: '' })
}

export async function* checkEncryption(db: Store): AsyncGenerator<Finding> {
  if (!db.vault.fingerprint) return
  const { plainValues, plainBlobs, plainIndexes, underOldKey } = await encryptionState(db)
  const warning = (message: string): Finding => ({ level: 'warning', message })
  if (plainValues + plainBlobs + plainIndexes > 0)
    yield warning(
      `${plainValues} values, ${plainBlobs} blobs and the indexes of ${plainIndexes} collections may not be encrypted yet. Run pear-pds encrypt`,
    )
  if (underOldKey > 0)
    yield warning(`${underOldKey} accounts still need the old key. Run pear-pds rotate-key`)
  if (await db.first(selectMeta, { name: UNSCRUBBED_CONVERSION }))
    yield warning('pear-pds encrypt or rotate-key did not finish. Run it again')
}
