// The reads by key that most writes need. In a transaction they are cached, and can be prefetched.

import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import type { Schema } from './sql/schema.js'
import { lookupBy } from './sql/tables.js'

/** A record's row without its value. */
export type RecordHead = Omit<Schema['record'], 'json'>

export const RECORD_HEAD = sql`r.owner, r.collection, r.rkey, r.cid, r.size, r.updated_at, r.seq, r.taken_down, r.stamp, r.created_by, r.updated_by, r.clique, r.received_at`

export const lookupAccount = lookupBy('account', ['owner'])
export const lookupCollection = lookupBy('collection', ['owner', 'collection'])
export const lookupHead = lookupBy<'record', keyof RecordKey, RecordHead>(
  'record',
  ['owner', 'collection', 'rkey'],
  RECORD_HEAD,
)
export const lookupEntries = lookupBy('entry', ['owner', 'collection', 'rkey'])
export const lookupEntry = lookupBy('entry', ['owner', 'collection', 'rkey', 'grantee'])
