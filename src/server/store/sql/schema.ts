export type Effect = 'allow' | 'deny'

/** SQLite has no booleans, so neither database gets them. */
export type Flag = 0 | 1

/** `<origin>.<clock>`: the write that made a row what it is. Empty in rows from before store format 3. */
export type Stamp = string

/** A role's place in `ROLES`. */
export type Rank = number

/** Times are Unix milliseconds unless marked. docs/architecture.md explains the tables. */
export interface Schema {
  meta: { name: string; value: string }
  account: {
    owner: string
    bytes: number
    quota: number | null
    created_at: number
    erasing: Flag
    /** Set before the PDS deletes the account. */
    deletion_begun: Flag
    /** This and the next three are the account's lineage. An `origin` of 0 means `created_at`. */
    origin: number
    /** Microseconds, as is `untraced_until`. */
    clock: number
    untraced_until: number
    /** JSON: an `[origin, clock]` for each other origin. */
    seen: string
    /** The account's key, wrapped by the operator's. Empty with no encryption. */
    data_key: string
  }
  collection: {
    owner: string
    collection: string
    /** Changes when `seq` can no longer be compared with earlier values, as after a restore. */
    epoch: string
    seq: number
    pruned_seq: number
    record_count: number
    /** Microseconds. */
    touched_at: number
    /** JSON: a `CollectionConfig`. Empty until the owner sets one. */
    config: string
    /** From this change on, the history has every entry that has ended. */
    traced_seq: number
  }
  record: {
    owner: string
    collection: string
    rkey: string
    cid: string
    size: number
    /** Microseconds. */
    updated_at: number
    seq: number
    taken_down: Flag
    json: string
    stamp: Stamp
    /** This and the next are empty for the owner. */
    created_by: string
    updated_by: string
    /** The clique that it was created in, or empty. */
    clique: string
  }
  /** A value that a record has had, or with an empty `cid` its deletion. */
  version: {
    owner: string
    collection: string
    rkey: string
    /** Microseconds, as is `until`. */
    at: number
    until: number
    /** The change that made it. -1 if that was on another host. */
    seq: number
    cid: string
    size: number
    created_by: string
    updated_by: string
    taken_down: Flag
    stamp: Stamp
    json: string
  }
  /** The indexes of all collections. features/indexes/terms.ts says what goes in. */
  term: { owner: string; field: string; term: string; rkey: string }
  /** A record's words, under the database's full-text index. features/indexes/word-rows.ts says in what form. */
  words: { owner: string; field: string; rkey: string; part: number; tokens: string }
  entry: {
    owner: string
    collection: string
    /** Empty for the whole collection. */
    rkey: string
    grantee: string
    effect: Effect
    expires_at: number | null
    /** Whether the grantee is a clique of someone other than the owner. */
    is_foreign: Flag
    seq: number
    stamp: Stamp
    role: Rank
  }
  /** One row for each grantee that has entries in a collection. */
  share: {
    owner: string
    collection: string
    grantee: string
    is_foreign: Flag
    first_seq: number
    entry_count: number
  }
  /** A change to a record (empty `grantee`) or an entry, with the version that it ended. */
  history: {
    owner: string
    collection: string
    seq: number
    rkey: string
    grantee: string
    /** When the ended version began. Null if there was none. */
    born_seq: number | null
    effect: Effect | null
    expires_at: number | null
    at: number
  }
  clique: {
    clique: string
    owner: string
    name: string | null
    member_count: number
    deleted: Flag
    stamp: Stamp
    /** A hash of the OAuth client that made it, or empty. */
    made_by: string
    /** JSON: the collections that it is open for. */
    collections: string
    /** The clock of its last change. */
    revision: number
  }
  /** Everyone in a clique, those of nested cliques too, so that no read has to follow the nesting. */
  member: {
    clique: string
    did: string
    stamp: Stamp
    /** The best of `direct_role` and those of the nested cliques that they are in. */
    role: Rank
    /** Null for someone who is only in a nested clique. */
    direct_role: Rank | null
    /** Microseconds: since when they have been in it without a break. */
    since: number
  }
  nesting: { owner: string; clique: string; inner_clique: string; role: Rank; stamp: Stamp }
  invite: {
    owner: string
    clique: string
    /** The hash of the secret. */
    id: string
    role: Rank
    created_by: string
    uses: number
    max_uses: number
    expires_at: number
    /** JSON: hashes of the accounts that were removed or demoted after it was made. */
    barred: string
    stamp: Stamp
  }
  blob: {
    owner: string
    cid: string
    storage_key: string
    mime_type: string
    size: number
    unreferenced_since: number | null
    /** Null for a fresh upload. */
    last_collection: string | null
    taken_down: Flag
    /** Whose storage it counts as. Empty for the owner. */
    stored_by: string
    /** Empty unless its bytes are encrypted. */
    seal: string
  }
  /** Others who have uploaded a blob, and so may reference it. */
  blob_upload: { owner: string; cid: string; did: string }
  /** The bytes that another account has stored in the owner's. */
  writer: { owner: string; did: string; bytes: number }
  /** How far one queue of writes to this owner has come. */
  write_client: {
    owner: string
    /** A hash of the writer's DID and the name that they give the queue. */
    id: string
    /** The writer. Empty until one of its writes is applied, so that all strangers share one allowance of rows. */
    did: string
    last_number: number
    /** JSON: the refusals that the client may not have heard yet. */
    refused: string
    at: number
  }
  blob_ref: { owner: string; cid: string; collection: string; rkey: string }
  /** Bytes in the blob store that no blob row owns: being written, or waiting to be deleted. */
  loose_object: { storage_key: string; owner: string; due_at: number }
  access_event: {
    owner: string
    at: number
    id: string
    actor: string
    action: string
    collection: string
    uri: string
    subject: string | null
    is_read: Flag
    role: Rank | null
  }
  outbox: {
    owner: string
    collection: string
    /** Whom to notify. features/inbox/outbox.ts has the forms. */
    target: string
    attempts: number
    /** Null once the job is over. */
    due_at: number | null
    queued_at: number
  }
  inbox: { recipient: string; collection: string; sender: string; at: number }
  mute: { owner: string; did: string; stamp: Stamp }
  /** A host that wants to hear of a clique's next change, and a member there to address it to. */
  clique_follower: { owner: string; clique: string; origin: string; did: string }
  /** An account elsewhere that says it has `member` in a clique. */
  clique_sharer: { member: string; owner: string }
  /** Feed positions that are too large for a cursor. */
  feed_state: { reader: string; id: string; at: number; json: string }
  /** The owners that stored positions have named, so that a lost position can still reset them. */
  feed_owner: { reader: string; collection: string; owner: string }
}
