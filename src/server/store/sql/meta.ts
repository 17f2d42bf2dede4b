import { sql } from 'kysely'
import { type Slots, matches, pick, statement } from './statement.js'

export const createMeta = statement(
  () => sql`create table if not exists meta (name text primary key, value text not null)`,
)

export const selectMeta = statement((p: Slots<{ name: string }>, db) =>
  db.selectFrom('meta').select('value').where(matches(p, 'name')),
)

export const upsertMeta = statement((p: Slots<{ name: string; value: string }>, db) =>
  db
    .insertInto('meta')
    .values(pick(p, 'name', 'value'))
    .onConflict((conflict) => conflict.column('name').doUpdateSet(pick(p, 'value'))),
)

export const deleteMeta = statement((p: Slots<{ name: string; value: string }>, db) =>
  db.deleteFrom('meta').where(matches(p, 'name', 'value')),
)

export const clearMeta = statement((p: Slots<{ name: string }>, db) =>
  db.deleteFrom('meta').where(matches(p, 'name')),
)

/** Present from an account's erasure until the database file has been rewritten. */
export const UNSCRUBBED_ERASURE = 'unscrubbed erasure'

/** In a copy that has not yet been served: a hash of how far its source had come. */
export const COPIED_AT = 'copied at'

/** In a SQLite store, once its copy has been served. */
export const SUPERSEDED = 'superseded'

/** The fingerprint of the encryption key with which a PDS last started, if any, and when. */
export const SERVED_WITH_KEY = 'served with key'

/** Present from the first step of an encryption or a change of keys, until the database has been rewritten. */
export const UNSCRUBBED_CONVERSION = 'unscrubbed conversion'

/** In a store that was restored in a format with no lineage, until it is migrated. */
export const RESTORED_AT = 'restored at'

/** Each is present once nothing of its kind is plain. From then on, a plain one is refused. */
export const ALL_ENCRYPTED = { values: 'values encrypted', blobs: 'blobs encrypted' } as const
