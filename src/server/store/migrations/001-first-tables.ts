import type { Dialect } from '../sql/dialect.js'
import { index, int } from './ddl.js'

export default function firstTables(dialect: Dialect): string[] {
  const { ddl } = dialect
  const { text: textOrNull, clustered } = ddl
  const text = `${textOrNull} not null`
  return [
    `create table account (owner ${text} primary key, bytes ${int}, quota bigint,
      created_at ${int}, erasing ${int}) ${clustered}`,

    `create table collection (owner ${text}, collection ${text}, epoch ${text}, seq ${int},
      pruned_seq ${int}, record_count ${int}, touched_at ${int},
      primary key (owner, collection)) ${clustered}`,

    `create table record (owner ${text}, collection ${text}, rkey ${text}, cid ${text},
      size ${int}, updated_at ${int}, seq ${int}, taken_down ${int}, json ${text},
      primary key (owner, collection, rkey))`,
    index(dialect, 'record_by_time', 'record (owner, collection, updated_at)'),

    `create table entry (owner ${text}, collection ${text}, rkey ${text}, grantee ${text},
      effect ${text}, expires_at bigint, is_foreign ${int}, seq ${int},
      primary key (owner, collection, rkey, grantee)) ${clustered}`,
    index(dialect, 'entry_by_grantee', 'entry (grantee, owner, collection, effect, rkey)'),
    `create index entry_by_expiry on entry (owner, collection, expires_at)
      where expires_at is not null`,

    `create table share (owner ${text}, collection ${text}, grantee ${text}, is_foreign ${int},
      first_seq ${int}, entry_count ${int}, primary key (owner, collection, grantee)) ${clustered}`,
    index(dialect, 'share_by_grantee', 'share (grantee, collection, owner)'),
    index(dialect, 'share_foreign', 'share (collection, owner, grantee)', 'is_foreign = 1'),
    index(dialect, 'share_foreign_by_clique', 'share (grantee)', 'is_foreign = 1'),

    `create table history (owner ${text}, collection ${text}, seq ${int}, rkey ${text},
      grantee ${text}, born_seq bigint, effect ${textOrNull}, expires_at bigint, at ${int},
      primary key (owner, collection, seq)) ${clustered}`,
    index(dialect, 'history_by_key', 'history (owner, collection, rkey, seq)'),

    `create table clique (clique ${text} primary key, owner ${text}, name ${textOrNull},
      member_count ${int}, deleted ${int}) ${clustered}`,
    index(dialect, 'clique_by_owner', 'clique (owner, deleted, clique)'),
    `create table member (clique ${text}, did ${text}, primary key (clique, did)) ${clustered}`,
    index(dialect, 'member_by_did', 'member (did, clique)'),

    `create table blob (owner ${text}, cid ${text}, storage_key ${text}, mime_type ${text},
      size ${int}, unreferenced_since bigint, last_collection ${textOrNull}, taken_down ${int},
      primary key (owner, cid)) ${clustered}`,
    `create index blob_unreferenced on blob (unreferenced_since)
      where unreferenced_since is not null`,
    `create table blob_ref (owner ${text}, cid ${text}, collection ${text}, rkey ${text},
      primary key (owner, cid, collection, rkey)) ${clustered}`,
    index(dialect, 'blob_ref_by_record', 'blob_ref (owner, collection, rkey, cid)'),
    `create table loose_object (storage_key ${text} primary key, owner ${text},
      due_at ${int}) ${clustered}`,
    'create index loose_object_by_time on loose_object (due_at)',

    `create table access_event (owner ${text}, at ${int}, id ${text}, actor ${text},
      action ${text}, collection ${text}, uri ${text}, subject ${textOrNull}, is_read ${int},
      primary key (owner, at, id)) ${clustered}`,
    index(dialect, 'access_event_by_collection', 'access_event (owner, collection, at, id)'),
    'create unique index access_event_merged on access_event (owner, id) where is_read = 1',

    `create table outbox (owner ${text}, collection ${text}, target ${text}, attempts ${int},
      due_at bigint, queued_at ${int}, primary key (owner, collection, target)) ${clustered}`,
    'create index outbox_due on outbox (due_at) where due_at is not null',

    `create table inbox (recipient ${text}, collection ${text}, sender ${text}, at ${int},
      primary key (recipient, collection, sender)) ${clustered}`,
    `create table mute (owner ${text}, did ${text}, primary key (owner, did)) ${clustered}`,

    `create table feed_state (reader ${text}, id ${text}, at ${int}, json ${text},
      primary key (reader, id))`,
    `create table feed_owner (reader ${text}, collection ${text}, owner ${text},
      primary key (reader, collection, owner)) ${clustered}`,

    ...(
      ['record', 'entry', 'share', 'history', 'blob_ref', 'access_event', 'outbox'] as const
    ).flatMap(ddl.plannerHints),
  ]
}
