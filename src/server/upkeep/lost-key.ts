// Gives up what a lost key has encrypted. Who may read what is not encrypted, and stays as it is, so
// that what people import again is shared as it was.
import { type RawBuilder, sql } from 'kysely'
import { configOf } from '../features/indexes/config.js'
import { readTable } from '../store/copy.js'
import { newEpoch } from '../store/counters.js'
import type { Database, Writer } from '../store/sql/database.js'
import type { Not } from '../store/sql/declare-table.js'
import type { Schema, Table, TablesThat } from '../store/sql/schema.js'
import { type Slots, type Statement, matches, statement } from '../store/sql/statement.js'
import { isPlain } from './encryption.js'

export type Forgotten = Record<'accounts' | 'records' | 'blobs', number>

type Args = { owner: string; now: number; epoch: string }

const change = (build: (isOwn: RawBuilder<boolean>, p: Slots<Args>) => RawBuilder<unknown>) =>
  statement((p: Slots<Args>) => build(matches(p, 'owner'), p))

type EncryptedTable = Exclude<Table, TablesThat<'encrypt', Not>>

const FORGET: Record<EncryptedTable, Statement<Args, unknown> | Not> = {
  record: change((isOwn) => sql`delete from record where ${isOwn} and not ${isPlain('record')}`),
  // The row of a blob that was taken down is what refuses the same bytes again.
  blob: change((isOwn) => sql`delete from blob where ${isOwn} and seal <> '' and taken_down = 0`),
  version: change((isOwn) => sql`delete from version where ${isOwn} and not ${isPlain('version')}`),
  // Later updates build on earlier ones, so a document goes whole. So does that of a record which has gone.
  document_update: change(
    (isOwn) => sql`delete from document_update where ${isOwn} and document in (
      select document from document_update where ${isOwn} and not ${isPlain('document_update')}
      union select id from document where ${isOwn} and deleted_at = 0
        and (collection, rkey) not in (select collection, rkey from record where ${isOwn}))`,
  ),
  clique: change(
    (isOwn) =>
      sql`update clique set name = null where ${isOwn} and name <> '' and not ${isPlain('clique')}`,
  ),
  // The sweep then gives the home a new signing key, and publishes that.
  home: change(
    (isOwn) => sql`update home set secrets = null where ${isOwn} and not ${isPlain('home')}`,
  ),
  former_clique: change(
    (isOwn) => sql`delete from former_clique where ${isOwn} and not ${isPlain('former_clique')}`,
  ),
  term: change((isOwn) => sql`delete from term where ${isOwn}`),
  words: change((isOwn) => sql`delete from words where ${isOwn}`),
  write_client: { not: 'A refusal whose message does not open is given a general one' },
}

const TIDY_UPS = [
  change(
    (isOwn) =>
      sql`delete from document where ${isOwn} and id not in (select document from document_update where ${isOwn})`,
  ),
  change(
    (isOwn) => sql`delete from blob_ref where ${isOwn} and (collection, rkey) not in (
      select collection, rkey from record where ${isOwn}
      union all select collection, rkey || '/' || at from version where ${isOwn})`,
  ),
  change(
    (isOwn) =>
      sql`delete from blob_upload where ${isOwn} and cid not in (select cid from blob where ${isOwn})`,
  ),
  change(
    (isOwn, p) => sql`update blob set unreferenced_since = ${p.now} where ${isOwn}
      and unreferenced_since is null and cid not in (select cid from blob_ref where ${isOwn})`,
  ),
  change(
    (isOwn, p) => sql`update collection set epoch = ${p.epoch}, record_count = (select count(*)
      from record r where r.owner = collection.owner and r.collection = collection.collection) where ${isOwn}`,
  ),
  change((isOwn) => sql`delete from writer where ${isOwn}`),
  change(
    (isOwn) => sql`insert into writer (owner, did, bytes) select owner, did, sum(size)
      from ${stored(isOwn)} where did <> '' group by owner, did having sum(size) > 0`,
  ),
  change(
    (isOwn) => sql`update account set data_key = '',
      bytes = (select coalesce(sum(size), 0) from ${stored(isOwn)}) where ${isOwn}`,
  ),
]

function stored(isOwn: RawBuilder<boolean>): RawBuilder<unknown> {
  return sql`(select owner, updated_by as did, size from record where ${isOwn}
    union all select owner, updated_by, size from version where ${isOwn}
    union all select owner, author, size from document_update where ${isOwn}
    union all select owner, stored_by, size from blob where ${isOwn}) stored`
}

const selectConfigured = statement(
  (p: Slots<{ owner: string }>) =>
    sql<Schema['collection']>`select * from collection where owner = ${p.owner} and config <> ''`,
)
const updateConfig = statement(
  (p: Slots<Schema['collection']>) =>
    sql`update collection set config = ${p.config} where ${matches(p, 'owner', 'collection')}`,
)

/** One transaction for each account, so it can be run again. No host may be serving the store. */
export async function forgetKey(db: Database, fingerprint: string): Promise<Forgotten> {
  const forgotten: Forgotten = { accounts: 0, records: 0, blobs: 0 }
  async function forget(tx: Writer, owner: string): Promise<void> {
    const args = { owner, now: Date.now(), epoch: newEpoch() }
    forgotten.accounts++
    for (const [table, remove] of Object.entries(FORGET)) {
      const rows = 'not' in remove ? 0 : await tx.run(remove, args)
      if (table === 'record') forgotten.records += rows
      if (table === 'blob') forgotten.blobs += rows
    }
    for (const tidyUp of TIDY_UPS) await tx.run(tidyUp, args)
    for (const row of await tx.all(selectConfigured, { owner })) {
      const unbuilt = { ...configOf(row), keyId: undefined, ready: [], stale: [], builtUntil: '' }
      await tx.run(updateConfig, { ...row, config: JSON.stringify(unbuilt) })
    }
  }
  for await (const accounts of readTable(db, 'account')) {
    for (const { owner, data_key } of accounts) {
      if (data_key.startsWith(fingerprint))
        await db.write((tx) => forget(tx, owner), { isSlow: true })
    }
  }
  return forgotten
}
