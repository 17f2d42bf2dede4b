import {
  type Column,
  type Declaration,
  type Handling,
  type RowOf,
  bigint,
  bookkeeping,
  nullable,
  table,
  text,
} from './declare-table.js'

export type Effect = 'allow' | 'deny'

/** SQLite has no booleans, so neither database gets them. */
export type Flag = 0 | 1

/** `<origin>.<clock>`: the write that made a row what it is. Empty in rows from before store format 3. */
export type Stamp = string

/** A role's place in `ROLES`. */
export type Rank = number

/**
 * - `reserved`: its DID is worked out, and may not be published yet
 * - `arriving`: it takes an import, while its DID still names another host
 * - `leaving`: its DID is being handed to another host
 * - `left`, `deleted`: closed, and kept for a time
 * - `erased`: only this row is left, so that a restore does not bring the home back
 */
export type HomeState = 'reserved' | 'arriving' | 'open' | 'leaving' | 'left' | 'deleted' | 'erased'

const effect = text as Column<Effect>
const flag = bigint as Column<Flag>
const stamp: Column<Stamp> = bookkeeping(text)
const rank: Column<Rank> = bigint

const DERIVED = { not: 'It is worked out from other tables' }
const NARROWS_NOTHING = { not: "No change to it takes away anyone's access" }
const NO_CONTENT = { not: 'It holds identifiers, numbers and settings, and no content' }
const THIS_HOST_ONLY = { not: 'It tells of what this host did, or has yet to do' }

/** Every table, as the migrations leave it. Times are Unix milliseconds unless marked. */
export const TABLES = {
  meta: table({
    columns: { name: text, value: text },
    key: ['name'],
    erase: { not: 'It belongs to no account' },
    export: { not: 'It belongs to no account' },
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  account: table({
    columns: {
      owner: text,
      bytes: bigint,
      quota: nullable(bigint),
      created_at: bigint,
      erasing: flag,
      /** Set before the PDS deletes the account. */
      deletion_begun: flag,
      /** This and the next three are the account's lineage. An `origin` of 0 means `created_at`. */
      origin: bookkeeping(bigint),
      /** Microseconds, as is `untraced_until`. */
      clock: bookkeeping(bigint),
      untraced_until: bookkeeping(bigint),
      /** JSON: an `[origin, clock]` for each other origin. */
      seen: bookkeeping(text),
      /** The account's key, wrapped by the operator's. Empty with no encryption. */
      data_key: text,
      is_home: flag,
      /** For a home: see home-items.ts. It can be too high, until a sweep counts again. */
      item_count: bookkeeping(bigint),
    },
    key: ['owner'],
    erase: { not: 'The eraser deletes it after all else, since it marks an erasure as unfinished' },
    export: ['manifest'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { not: "Its key is wrapped by the operator's" },
  }),
  collection: table({
    columns: {
      owner: text,
      collection: text,
      /** Changes when `seq` can no longer be compared with earlier values, as after a restore. */
      epoch: text,
      seq: bigint,
      pruned_seq: bigint,
      record_count: bigint,
      /** Microseconds. */
      touched_at: bigint,
      /** JSON: a `CollectionConfig`. Empty until the owner sets one. */
      config: text,
      /** From this change on, the history has every entry that has ended. */
      traced_seq: bookkeeping(bigint),
    },
    key: ['owner', 'collection'],
    erase: { by: 'owner' },
    export: ['settings'],
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  record: table({
    columns: {
      owner: text,
      collection: text,
      rkey: text,
      cid: text,
      size: bigint,
      /** Microseconds. */
      updated_at: bigint,
      seq: bigint,
      taken_down: flag,
      json: text,
      stamp: stamp,
      /** This and the next are empty for the owner. */
      created_by: text,
      updated_by: text,
      /** The clique that it was created in, or empty. */
      clique: text,
      /** Microseconds. It is 0 in a row from an earlier format, for which `updated_at` stands in. */
      received_at: bookkeeping(bigint),
    },
    key: ['owner', 'collection', 'rkey'],
    erase: 'custom',
    export: ['records'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { column: 'json', holds: 'jsonObject' },
  }),
  /** A value that a record has had, or with an empty `cid` its deletion. */
  version: table({
    columns: {
      owner: text,
      collection: text,
      rkey: text,
      /** Microseconds, as is `until`. */
      at: bigint,
      until: bigint,
      /** The change that made it. -1 if that was on another host. */
      seq: bigint,
      cid: text,
      size: bigint,
      created_by: text,
      updated_by: text,
      taken_down: flag,
      stamp: stamp,
      json: text,
      /** The clique that the record was created in, or empty. A deletion has it only while the record may return there. */
      clique: text,
      /** Until then only a purge removes it, whatever `keepVersions` is. 0 if it is not held. */
      held_until: bigint,
    },
    key: ['owner', 'collection', 'rkey', 'at'],
    erase: { by: 'owner', rowsPerStep: 20 },
    export: ['versions'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { column: 'json', holds: 'jsonObject' },
  }),
  /** The log of updates under a record's key. */
  document: table({
    columns: {
      owner: text,
      collection: text,
      rkey: text,
      /** 0 while its record exists. Then the `at` of the record's deletion, and it lasts as long as that version. */
      deleted_at: bigint,
      id: text,
      /** Its record's when it began. A record that is restored gets another, and keeps its document. */
      received_at: bigint,
      rewinds: bigint,
      /** The number of its last update. */
      seq: bigint,
      /** Its snapshot stands for the updates up to this one. 0 if it has none. */
      snapshot_seq: bigint,
      /** The updates up to this one are no longer kept. */
      purged_seq: bigint,
      /** The sizes of all updates that it has ever had. */
      total: bigint,
    },
    key: ['owner', 'collection', 'rkey', 'deleted_at'],
    erase: { by: 'owner' },
    export: ['documents'],
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** An update, or a snapshot that stands for all updates up to its `seq`. */
  document_update: table({
    columns: {
      owner: text,
      document: text,
      is_snapshot: flag,
      seq: bigint,
      /** What it counts toward the quota. */
      size: bigint,
      /** The document's `total` at this `seq`. */
      total: bigint,
      /** Empty for the owner. */
      author: text,
      at: bigint,
      stamp: stamp,
      /** Base64. */
      data: text,
    },
    key: ['owner', 'document', 'is_snapshot', 'seq'],
    erase: { by: 'owner', rowsPerStep: 50 },
    export: ['documents'],
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: { column: 'data', holds: 'text' },
  }),
  /** The indexes of all collections. features/indexes/terms.ts says what goes in. */
  term: table({
    columns: { owner: text, field: text, term: text, rkey: text },
    key: ['owner', 'field', 'term', 'rkey'],
    erase: { by: 'owner' },
    export: DERIVED,
    restore: DERIVED,
    rollback: DERIVED,
    encrypt: { custom: 'indexes' },
  }),
  /** A record's words, under the database's full-text index. features/indexes/word-rows.ts says in what form. */
  words: table({
    columns: { owner: text, field: text, rkey: text, part: bigint, tokens: text },
    key: ['owner', 'field', 'rkey', 'part'],
    erase: { by: 'owner', rowsPerStep: 25 },
    export: DERIVED,
    restore: DERIVED,
    rollback: DERIVED,
    encrypt: { custom: 'indexes' },
  }),
  entry: table({
    columns: {
      owner: text,
      collection: text,
      /** Empty for the whole collection. */
      rkey: text,
      grantee: text,
      effect: effect,
      expires_at: nullable(bigint),
      /** Whether the grantee is a clique of someone other than the owner. */
      is_foreign: flag,
      seq: bigint,
      stamp: stamp,
      role: rank,
    },
    key: ['owner', 'collection', 'rkey', 'grantee'],
    erase: { by: 'owner', isFirst: true },
    export: ['denies', 'allows'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** One row for each grantee that has entries in a collection. */
  share: table({
    columns: {
      owner: text,
      collection: text,
      grantee: text,
      is_foreign: flag,
      first_seq: bigint,
      entry_count: bigint,
    },
    key: ['owner', 'collection', 'grantee'],
    erase: { by: 'owner' },
    export: DERIVED,
    restore: DERIVED,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** A change to a record (empty `grantee`) or an entry, with the version that it ended. */
  history: table({
    columns: {
      owner: text,
      collection: text,
      seq: bigint,
      rkey: text,
      grantee: text,
      /** When the ended version began. Null if there was none. */
      born_seq: nullable(bigint),
      effect: nullable(effect),
      expires_at: nullable(bigint),
      at: bigint,
      /** The owner's clock, if the change was one of several that a caller made together. */
      transaction_id: bookkeeping(nullable(bigint)),
    },
    key: ['owner', 'collection', 'seq'],
    erase: { by: 'owner' },
    export: { not: 'Feeds start anew on another host' },
    restore: { not: 'Feeds start anew after a restore' },
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  clique: table({
    columns: {
      clique: text,
      owner: text,
      name: nullable(text),
      member_count: bigint,
      deleted: flag,
      stamp: stamp,
      /** A hash of the OAuth client that made it, or empty. */
      made_by: text,
      /** JSON: the collections that it is open for. */
      collections: text,
      /** The clock of its last change. */
      revision: bookkeeping(bigint),
      /** Whether the purge of a deleted one takes the records that were created in it. */
      deletes_records: flag,
    },
    key: ['clique'],
    erase: 'custom',
    export: ['cliques'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { column: 'name', holds: 'text' },
  }),
  /** Everyone in a clique, those of nested cliques too, so that no read has to follow the nesting. */
  member: table({
    columns: {
      clique: text,
      did: text,
      stamp: stamp,
      /** The best of `direct_role` and those of the nested cliques that they are in. */
      role: rank,
      /** Null for someone who is only in a nested clique. */
      direct_role: bookkeeping(nullable(rank)),
      /** Microseconds: since when they have been in it without a break. */
      since: bookkeeping(bigint),
    },
    key: ['clique', 'did'],
    erase: { not: "It goes with its clique. Memberships of others' cliques are their data" },
    export: ['cliques'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  nesting: table({
    columns: { owner: text, clique: text, inner_clique: text, role: rank, stamp: stamp },
    key: ['owner', 'clique', 'inner_clique'],
    erase: { by: 'owner' },
    export: ['nestings'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  invite: table({
    columns: {
      owner: text,
      clique: text,
      /** The hash of the secret. */
      id: text,
      role: rank,
      created_by: text,
      uses: bigint,
      max_uses: bigint,
      expires_at: bigint,
      /** JSON: hashes of the accounts that were removed or demoted after it was made. */
      barred: text,
      stamp: stamp,
    },
    key: ['owner', 'clique', 'id'],
    erase: { by: 'owner' },
    export: ['invites'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  blob: table({
    columns: {
      owner: text,
      cid: text,
      storage_key: text,
      mime_type: text,
      size: bigint,
      unreferenced_since: nullable(bigint),
      /** Null for a fresh upload. */
      last_collection: nullable(text),
      taken_down: flag,
      /** Whose storage it counts as. Empty for the owner. */
      stored_by: text,
      /** Empty unless its bytes are encrypted. */
      seal: text,
    },
    key: ['owner', 'cid'],
    erase: 'custom',
    export: ['blobs'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { custom: 'blobs' },
  }),
  /** Others who have uploaded a blob, and so may reference it. */
  blob_upload: table({
    columns: { owner: text, cid: text, did: text },
    key: ['owner', 'cid', 'did'],
    erase: { by: 'owner' },
    export: { not: 'A writer can upload the blob again' },
    restore: NARROWS_NOTHING,
    rollback: { not: 'A writer can upload the blob again' },
    encrypt: NO_CONTENT,
  }),
  /** The bytes that another account has stored in the owner's. */
  writer: table({
    columns: { owner: text, did: text, bytes: bigint },
    key: ['owner', 'did'],
    erase: { by: 'owner' },
    export: DERIVED,
    restore: DERIVED,
    rollback: DERIVED,
    encrypt: NO_CONTENT,
  }),
  /** How far one queue of writes to this owner has come. */
  write_client: table({
    columns: {
      owner: text,
      /** A hash of the writer's DID and the name that they give the queue. */
      id: text,
      /** The writer. Empty until one of its writes is applied, so that all strangers share one allowance of rows. */
      did: text,
      last_number: bigint,
      /** JSON: the refusals that the client may not have heard yet. */
      refused: text,
      /** The host had dropped this queue, and cannot tell what became of its writes up to this number. */
      forgotten_through: bookkeeping(bigint),
      at: bigint,
    },
    key: ['owner', 'id'],
    erase: { by: 'owner' },
    export: ['clients'],
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: { custom: 'refusals' },
  }),
  blob_ref: table({
    columns: { owner: text, cid: text, collection: text, rkey: text },
    key: ['owner', 'cid', 'collection', 'rkey'],
    erase: { by: 'owner' },
    export: DERIVED,
    restore: DERIVED,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** Bytes in the blob store that no blob row owns: being written, or waiting to be deleted. */
  loose_object: table({
    columns: { storage_key: text, owner: text, due_at: bigint },
    key: ['storage_key'],
    erase: { not: 'The eraser makes it due, and it goes with its bytes' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  access_event: table({
    columns: {
      owner: text,
      at: bigint,
      id: text,
      actor: text,
      action: text,
      collection: text,
      uri: text,
      subject: nullable(text),
      is_read: flag,
      role: nullable(rank),
    },
    key: ['owner', 'at', 'id'],
    erase: { by: 'owner' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  outbox: table({
    columns: {
      owner: text,
      collection: text,
      /** Whom to notify. features/inbox/outbox.ts has the forms. */
      target: text,
      attempts: bigint,
      /** Null once the job is over. */
      due_at: nullable(bigint),
      queued_at: bigint,
    },
    key: ['owner', 'collection', 'target'],
    erase: { by: 'owner' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  inbox: table({
    columns: { recipient: text, collection: text, sender: text, at: bigint },
    key: ['recipient', 'collection', 'sender'],
    erase: { by: 'recipient' },
    export: ['shares'],
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** An account that gets nothing of the owner's, whatever the entries and cliques say. */
  block: table({
    columns: { owner: text, did: text, since: bigint, stamp: stamp },
    key: ['owner', 'did'],
    erase: { by: 'owner' },
    export: ['blocks'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** The name of a deleted clique, for as long as the access log tells of it. */
  former_clique: table({
    columns: { owner: text, clique: text, name: nullable(text), at: bigint },
    key: ['owner', 'clique'],
    erase: { by: 'owner' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: { not: 'It only puts a name to events of the log' },
    encrypt: { column: 'name', holds: 'text' },
  }),
  /** The keys that clients chose for cliques that have since been deleted. */
  used_clique_key: table({
    columns: { owner: text, key: text },
    key: ['owner', 'key'],
    erase: { by: 'owner' },
    export: ['manifest'],
    restore: NARROWS_NOTHING,
    rollback: { not: 'An earlier release lets nobody choose a key' },
    encrypt: NO_CONTENT,
  }),
  mute: table({
    columns: { owner: text, did: text, stamp: stamp },
    key: ['owner', 'did'],
    erase: { by: 'owner' },
    export: ['mutes'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** A host that wants to hear of a clique's next change, and a member there to address it to. */
  clique_follower: table({
    columns: { owner: text, clique: text, origin: text, did: text },
    key: ['owner', 'clique', 'origin'],
    erase: { by: 'owner' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: { not: 'It only brings news sooner' },
    encrypt: NO_CONTENT,
  }),
  /** An account elsewhere that says it has `member` in a clique. */
  clique_sharer: table({
    columns: { member: text, owner: text },
    key: ['member', 'owner'],
    erase: { by: 'member' },
    export: ['manifest'],
    restore: NARROWS_NOTHING,
    rollback: { not: "It only points to other hosts' data" },
    encrypt: NO_CONTENT,
  }),
  home: table({
    columns: {
      owner: text,
      state: text as Column<HomeState>,
      /** When it came into that state. */
      since: bigint,
      created_at: bigint,
      /** Microseconds: the last change of this row, or of its stewards. */
      revision: bigint,
      founder: text,
      /** A hash of the `key` of the call that made it, or empty. */
      request: text,
      /** Whether it is the founder's own home. */
      is_own: flag,
      /** JSON. Empty for an own home, which takes every collection. */
      collections: text,
      /** The public half, as a did:key. */
      signing_key: text,
      /** JSON: its name, and the private half. Null once they are erased, or lost with an encryption key. */
      secrets: nullable(text),
      taken_down: flag,
      /** An open home takes no changes until then, because a move has begun. */
      frozen_until: bigint,
      /** The origin that it is moving to, or has left for. */
      destination: text,
      /** Reserved: the DID's first operation. Frozen: the hash of the ticket. Leaving: the new host's keys. */
      pending: text,
      /** Whether the PLC directory has yet to be told of a change. */
      is_unpublished: flag,
    },
    key: ['owner'],
    erase: 'custom',
    export: ['manifest'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: { column: 'secrets', holds: 'jsonObject' },
  }),
  steward: table({
    columns: {
      owner: text,
      did: text,
      /** A did:key of their own in the home's DID, or empty. */
      rotation_key: text,
      /** When their PDS was last asked whether the account exists. */
      checked_at: bigint,
      /** Since when it has said no, or 0. */
      gone_since: bigint,
    },
    key: ['owner', 'did'],
    erase: { by: 'owner', isFirst: true },
    export: ['manifest'],
    restore: 'carriedOver',
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** The owners whose cliques a person has joined, for their other devices. `lists` is JSON. */
  joined: table({
    columns: { did: text, seen_at: bigint, lists: text },
    key: ['did'],
    erase: { by: 'did' },
    export: { not: "It is a person's and not a home's, and their devices store it again" },
    restore: NARROWS_NOTHING,
    rollback: { not: "It only points to other hosts' data" },
    encrypt: NO_CONTENT,
  }),
  /** The hashes of marker tokens that have been exchanged, until they are too old to serve anyway. */
  spent_token: table({
    columns: { issued_at: bigint, id: text },
    key: ['issued_at', 'id'],
    erase: { not: 'It names no account' },
    export: THIS_HOST_ONLY,
    restore: { not: 'A token is too old to serve within minutes' },
    rollback: { not: 'A release without this table exchanges no tokens' },
    encrypt: NO_CONTENT,
  }),
  /** Feed positions that are too large for a cursor. */
  feed_state: table({
    columns: { reader: text, id: text, at: bigint, json: text },
    key: ['reader', 'id'],
    erase: { by: 'reader', rowsPerStep: 5 },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
  /** The owners that stored positions have named, so that a lost position can still reset them. */
  feed_owner: table({
    columns: { reader: text, collection: text, owner: text },
    key: ['reader', 'collection', 'owner'],
    erase: { by: 'reader' },
    export: THIS_HOST_ONLY,
    restore: NARROWS_NOTHING,
    rollback: 'reported',
    encrypt: NO_CONTENT,
  }),
}

export type Tables = typeof TABLES
export type Table = keyof Tables

/** The row of each table. */
export type Schema = { [T in Table]: RowOf<Tables[T]['columns']> }

/** The tables whose declaration says this of that job. */
export type TablesThat<Job extends keyof Handling, Says> = {
  [T in Table]: Tables[T][Job] extends Says ? T : never
}[Table]

export const DECLARATIONS = Object.entries(TABLES) as [Table, Declaration][]
