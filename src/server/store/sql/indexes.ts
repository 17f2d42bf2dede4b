// On a tie PostgreSQL takes any index that starts with the right columns, and may then scan a whole
// collection for one key. So there, each of these is partial, on a condition that every row meets
// and that only a statement meant for the index states.
import { type RawBuilder, sql } from 'kysely'
import type { Dialect } from './statement.js'

const MARKED_COLUMNS = {
  access_event_by_collection: 'owner',
  blob_ref_by_record: 'owner',
  clique_by_owner: 'owner',
  entry_by_grantee: 'owner',
  history_by_key: 'owner',
  member_by_did: 'did',
  record_by_time: 'owner',
  share_by_grantee: 'owner',
  share_foreign: 'owner',
  share_foreign_by_clique: 'owner',
}

export type IndexName = keyof typeof MARKED_COLUMNS

export function indexCondition(index: IndexName): string {
  return `${MARKED_COLUMNS[index]} <> '${index}'`
}

/** A condition that is always true, and lets the table called `alias` be read through this index. */
export function via(index: IndexName, alias: string, dialect: Dialect): RawBuilder<boolean> {
  return sql.raw(dialect === 'sqlite' ? 'true' : `${alias}.${indexCondition(index)}`)
}

/** `<table> <alias>`, for where SQLite too would choose another index. It goes with `via`. */
export function pinned(index: IndexName, table: string, dialect: Dialect): string {
  return dialect === 'sqlite' ? `${table} indexed by ${index}` : table
}
