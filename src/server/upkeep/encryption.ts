// Encrypts what was stored before there was a key, and changes keys. Each step is small, and can be repeated.
import { setTimeout as sleep } from 'node:timers/promises'
import { type RawBuilder, sql } from 'kysely'
import { isNamed } from '../errors.js'
import { BlobBytes } from '../features/blobs/blob-bytes.js'
import { selectBlob, upsertBlob } from '../features/blobs/blob-rows.js'
import { claimStaged, disown, LooseObjects, STAGING_MS } from '../features/blobs/loose-objects.js'
import { configOf } from '../features/indexes/config.js'
import { indexSome } from '../features/indexes/indexer.js'
import { encryptRefusals } from '../features/sync/refusals.js'
import { BlobStorage } from '../host/blob-storage.js'
import { BATCH_BYTES, BATCH_ROWS } from '../limits.js'
import { readTable } from '../store/copy.js'
import { updateDataKey } from '../store/counters.js'
import { KEY_ID_LENGTH, ENCRYPTED } from '../store/encryption/account-key.js'
import {
  CONTENT_TABLES,
  type ContentTable,
  type Store,
  isAllEncrypted,
} from '../store/encryption/store.js'
import { selectKeyUse } from '../store/encryption/vault.js'
import type { Writer } from '../store/sql/database.js'
import {
  ALL_ENCRYPTED,
  clearMeta,
  selectMeta,
  UNSCRUBBED_CONVERSION,
  upsertMeta,
} from '../store/sql/meta.js'
import { type Schema, TABLES, type Table, type Tables } from '../store/sql/schema.js'
import { matches, type Slots, statement } from '../store/sql/statement.js'
import { keyColumns } from '../store/sql/tables.js'
import { Transactor, selectAccount } from '../store/transactor.js'
import { WriteContext } from '../store/write-context.js'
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

type CustomStep = Extract<Tables[Table]['encrypt'], { custom: string }>['custom']

const CIPHERTEXT_CHARACTERS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-+/='

export function isPlain(table: ContentTable): RawBuilder<boolean> {
  const column = sql.ref(TABLES[table].encrypt.column)
  const isUnmarked = sql<boolean>`substr(${column}, 1, 1) not in ('', ${sql.lit(ENCRYPTED)})`
  if (TABLES[table].encrypt.holds === 'jsonObject') return isUnmarked
  // See `isEncryptedName`.
  return sql`(${isUnmarked} or length(${column}) between 1 and ${sql.lit(KEY_ID_LENGTH)}
    or ltrim(substr(${column}, 2), ${sql.lit(CIPHERTEXT_CHARACTERS)}) <> '')`
}

function statementsFor(table: ContentTable) {
  const name = sql.table(table)
  const { columns, key: keyNames, encrypt } = TABLES[table]
  const column = sql.ref(encrypt.column)
  const key = keyColumns(table)
  const hasKey = (p: Slots<Row>): RawBuilder<boolean> => matches(p, ...keyNames)
  return {
    count: statement(
      () => sql<{ count: number }>`select count(*) as count from ${name} where ${isPlain(table)}`,
    ),
    selectNext: statement(
      (p: Slots<Row>) => sql<Row>`
      select ${key}, owner as account, ${'size' in columns ? sql`size` : sql`0`} as size from ${name}
      where (${key}) > (${sql.join(keyNames.map((one) => p[one]))}) and ${isPlain(table)} order by ${key} limit ${sql.lit(BATCH_ROWS)}`,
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

const anyPlain = (from: RawBuilder<unknown>) => statement(() => sql`select 1 from ${from} limit 1`)
const ANY_PLAIN = {
  values: CONTENT_TABLES.map((table) => anyPlain(sql`${sql.table(table)} where ${isPlain(table)}`)),
  blobs: [anyPlain(sql`blob where seal = ''`)],
}
const KINDS = ['values', 'blobs'] as const

/** Notes each kind of which nothing is plain. Without a key, plain ones are to come. */
export async function noteAllEncrypted(db: Store): Promise<void> {
  for (const kind of KINDS) {
    const name = ALL_ENCRYPTED[kind]
    const isNoted = (await db.first(selectMeta, { name })) !== undefined
    if (isNoted === (db.vault.fingerprint !== '')) continue
    async function change(tx: Writer): Promise<unknown> {
      if (isNoted) return tx.run(clearMeta, { name })
      for (const select of ANY_PLAIN[kind]) if (await tx.first(select, {})) return
      return tx.run(upsertMeta, { name, value: '' })
    }
    await db.write(change, { isSlow: true })
  }
}

/** Lets `encrypt` take plain values and blobs for real again. */
export async function acceptPlain(db: Store): Promise<void> {
  await db.write(async (tx) => {
    for (const kind of KINDS) await tx.run(clearMeta, { name: ALL_ENCRYPTED[kind] })
  })
}

/** Describes what is plain in a store that was all encrypted, if anything is. */
async function findPlanted(db: Store, state: EncryptionState): Promise<string | undefined> {
  const values = (await isAllEncrypted(db, db.vault, 'values')) ? state.plainValues : 0
  const blobs = (await isAllEncrypted(db, db.vault, 'blobs')) ? state.plainBlobs : 0
  if (values + blobs === 0) return undefined
  return `${values} values and ${blobs} blobs are plain in a store that was all encrypted, so they are not served. Restore a backup, or if you trust them, run pear-pds encrypt --plain accept`
}

export async function encryptionState(db: Store): Promise<EncryptionState> {
  let plainValues = 0
  for (const table of CONTENT_TABLES)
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
  readonly #transactor: Transactor
  #reportedAt = 0

  constructor(
    private readonly db: Store,
    private readonly storage: BlobStorage,
    private readonly report: Report,
  ) {
    this.#transactor = new Transactor(db, [])
  }

  /** Uploads that began before `keySince` may have left plain bytes. Resolves to the blobs that it could not read. */
  async encrypt(keySince: number): Promise<number> {
    const { db } = this
    const planted = await findPlanted(db, await encryptionState(db))
    if (planted) throw new Error(planted)
    for (const table of CONTENT_TABLES) await this.#encryptTable(table)
    const loose = new LooseObjects(db, this.storage, this.#transactor)
    let unreadable = 0
    const steps: Record<CustomStep, () => Promise<unknown>> = {
      refusals: () => this.#encryptRefusals(),
      indexes: () => this.#encryptIndexes(),
      blobs: async () => (unreadable = await this.#encryptBlobs(loose)),
    }
    for (const step of Object.values(steps)) await step()
    await db.write((tx) => tx.run(expireLoose, { due_at: keySince + STAGING_MS }))
    await loose.deleteDue()
    await noteAllEncrypted(db)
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
    const start: Row = Object.fromEntries(
      Object.entries(TABLES[table].columns).map(([name, { type }]) => [
        name,
        type === 'text' ? '' : 0,
      ]),
    )
    for (
      let rows = await this.db.all(selectNext, start);
      rows.length > 0;
      rows = await this.db.all(selectNext, rows.at(-1)!)
    ) {
      for (const [owner, own] of Map.groupBy(rows, (row) => row.account as string)) {
        for (const batch of chunkedBySize(
          own,
          BATCH_ROWS,
          BATCH_BYTES,
          (row) => row.size as number,
        )) {
          await this.#step(owner, async (ctx) => {
            for (const row of batch) {
              const plain = await ctx.tx.first(select, row)
              if (plain)
                await ctx.tx.run(update, { ...row, text: ctx.encrypted(table, row, plain.text) })
            }
          })
          this.#progress(`${table}: ${(done += batch.length)} of ${total}`)
        }
      }
    }
    this.report(`${table}: done`)
  }

  async #encryptRefusals(): Promise<void> {
    for await (const accounts of readTable(this.db, 'account')) {
      for (const { owner } of accounts.filter(({ erasing }) => !erasing))
        await encryptRefusals(this.db, this.#transactor, owner)
    }
  }

  async #encryptIndexes(): Promise<void> {
    for (const { owner, collection } of await this.db.all(selectConfigured, {})) {
      while (await this.#step(owner, (ctx) => indexSome(ctx, collection)))
        this.#progress(`indexes: ${owner} ${collection}`)
    }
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
        const row = await this.#step(blob.owner, async (ctx) => {
          const { tx } = ctx
          const fresh = await tx.first(selectBlob, blob)
          if (fresh?.storage_key !== blob.storage_key || typeof staged === 'string') return fresh
          await claimStaged(ctx, staged)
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

  async #step<T>(owner: string, change: (ctx: WriteContext) => Promise<T>): Promise<T | undefined> {
    const start = performance.now()
    const result = await this.#transactor
      .transact(owner, (ctx) => noteTraces(ctx.tx).then(() => change(ctx)))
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
  const state = await encryptionState(db)
  const { plainValues, plainBlobs, plainIndexes, underOldKey } = state
  const warning = (message: string): Finding => ({ level: 'warning', message })
  const planted = await findPlanted(db, state)
  if (planted) yield { level: 'error', message: planted }
  else if (plainValues + plainBlobs + plainIndexes > 0)
    yield warning(
      `${plainValues} values, ${plainBlobs} blobs and the indexes of ${plainIndexes} collections may not be encrypted yet. Run pear-pds encrypt`,
    )
  if (underOldKey > 0)
    yield warning(`${underOldKey} accounts still need the old key. Run pear-pds rotate-key`)
  if (await db.first(selectMeta, { name: UNSCRUBBED_CONVERSION }))
    yield warning('pear-pds encrypt or rotate-key did not finish. Run it again')
}
