import { type RawBuilder, sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import type { Batch } from './database.js'
import type { Schema, Stamp } from './schema.js'
import { type Slots, type Statement, matches, statement } from './statement.js'

/** Every table's primary key. */
export const TABLES = {
  meta: ['name'],
  account: ['owner'],
  collection: ['owner', 'collection'],
  record: ['owner', 'collection', 'rkey'],
  version: ['owner', 'collection', 'rkey', 'at'],
  term: ['owner', 'field', 'term', 'rkey'],
  words: ['owner', 'field', 'rkey', 'part'],
  entry: ['owner', 'collection', 'rkey', 'grantee'],
  share: ['owner', 'collection', 'grantee'],
  history: ['owner', 'collection', 'seq'],
  clique: ['clique'],
  member: ['clique', 'did'],
  nesting: ['owner', 'clique', 'inner_clique'],
  invite: ['owner', 'clique', 'id'],
  blob: ['owner', 'cid'],
  blob_upload: ['owner', 'cid', 'did'],
  writer: ['owner', 'did'],
  write_client: ['owner', 'id'],
  blob_ref: ['owner', 'cid', 'collection', 'rkey'],
  loose_object: ['storage_key'],
  access_event: ['owner', 'at', 'id'],
  outbox: ['owner', 'collection', 'target'],
  inbox: ['recipient', 'collection', 'sender'],
  mute: ['owner', 'did'],
  clique_follower: ['owner', 'clique', 'origin'],
  clique_sharer: ['member', 'owner'],
  feed_state: ['reader', 'id'],
  feed_owner: ['reader', 'collection', 'owner'],
} as const satisfies { [T in keyof Schema]: (keyof Schema[T])[] }

export function keyColumns(table: keyof Schema): RawBuilder<unknown> {
  return sql.join(TABLES[table].map((column) => sql.ref(column)))
}

/** Those that both databases have. SQLite also numbers the rows of `words`, for its full-text index. */
export function commonColumns(table: keyof Schema): RawBuilder<unknown> {
  return table === 'words' ? sql`${keyColumns(table)}, tokens` : sql`*`
}

/** Deletes a bounded number of the rows that match. Run it until it changes none. */
export function deleteBatch<P extends object>(
  table: keyof Schema,
  where: (p: Slots<P>) => RawBuilder<unknown>,
  limit: number = BATCH_ROWS,
): Statement<P, unknown> {
  const key = keyColumns(table)
  return statement(
    (p: Slots<P>) => sql`
      delete from ${sql.table(table)} where (${key}) in (
        select ${key} from ${sql.table(table)} where ${where(p)} limit ${sql.lit(limit)})`,
  )
}

export type StampedTable = 'record' | 'entry' | 'clique' | 'member' | 'nesting' | 'mute'
export type KeyOf<T extends keyof Schema> = Pick<
  Schema[T],
  (typeof TABLES)[T][number] & keyof Schema[T]
>

function hasKey(table: keyof Schema, p: Slots<Record<string, unknown>>): RawBuilder<boolean> {
  return matches(p, ...TABLES[table])
}

/** Reads one row by its primary key. */
export function selectByKey<T extends keyof Schema>(table: T): Statement<KeyOf<T>, Schema[T]> {
  return statement((p) => sql`select * from ${sql.table(table)} where ${hasKey(table, p)}`)
}

export function updateStamp<T extends StampedTable>(
  table: T,
): Statement<KeyOf<T> & { stamp: Stamp }, unknown> {
  return statement(
    (p: Slots<Record<string, unknown>>) =>
      sql`update ${sql.table(table)} set stamp = ${p.stamp} where ${hasKey(table, p)}`,
  )
}

export function deleteByKey<T extends keyof Schema>(table: T): Statement<KeyOf<T>, unknown> {
  return statement((p) => sql`delete from ${sql.table(table)} where ${hasKey(table, p)}`)
}

export function insertRow<T extends keyof Schema>(
  table: T,
  columns: (keyof Schema[T] & string)[],
): Statement<Schema[T], unknown> {
  return statement((p: Slots<Record<string, unknown>>) =>
    insertInto(table, columns, p),
  ) as Statement<Schema[T], unknown>
}

/** Inserts a row, or replaces the one with its key. */
export function upsertRow<T extends keyof Schema>(
  table: T,
  columns: (keyof Schema[T] & string)[],
): Statement<Schema[T], unknown> {
  const rest = columns.filter((column) => !(TABLES[table] as readonly string[]).includes(column))
  const changes = rest.map((column) => sql`${sql.ref(column)} = excluded.${sql.ref(column)}`)
  return statement(
    (
      p: Slots<Record<string, unknown>>,
    ) => sql`${insertInto(table, columns, p)} on conflict (${keyColumns(table)})
      ${rest.length > 0 ? sql`do update set ${sql.join(changes)}` : sql`do nothing`}`,
  ) as Statement<Schema[T], unknown>
}

function insertInto(
  table: keyof Schema,
  columns: string[],
  p: Slots<Record<string, unknown>>,
): RawBuilder<unknown> {
  return sql`insert into ${sql.table(table)} (${sql.join(columns.map(sql.ref))})
    values (${sql.join(columns.map((column) => p[column]))})`
}

/** For rows that are known to be new. */
export function insertBatch<T extends keyof Schema>(
  table: T,
  columns: (keyof Schema[T] & string)[],
): Batch<Schema[T]> {
  const many = statement((p: Slots<{ rows: string }>, _, dialect) =>
    dialect.insertRows(table, columns, p.rows),
  )
  return { table, one: insertRow(table, columns), many }
}
