import { hash, randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { invalidCursor } from '../../errors.js'
import type { Database } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement, text } from '../../store/sql/statement.js'
import type { Clock } from '../../util/clock.js'
import type { Sealer } from '../../util/sealer.js'
import type { LocalPosition } from './owner-feed.js'

export interface RemotePosition {
  cursor: string
  hasMore: boolean
  /** When the cursor came. */
  at?: number
}

/** `lost` means that the replica may hold records of the owner, but nobody knows which. */
export type Position = { local: LocalPosition } | { remote: RemotePosition } | { lost: true }

/** A position for each owner of whom the replica may hold records. */
export type Positions = Map<string, Position>

export interface FeedKey {
  reader: string
  collection: string
  /** Leaves out what only an entry for `anyone` opens. */
  namedOnly?: boolean
  /** A cursor serves only the cliques that it was made for. */
  cliques?: string[]
}

export interface OpenedCursor {
  positions: Positions
  /** A mark for the owners who were `unreachable` in the answer that had this cursor. */
  outage?: string
  stored?: { id: string; at: number }
}

// Keeps a cursor well inside what proxies allow in a URL.
const INLINE_BYTES = 2000
// No DID is empty.
const OUTAGE = ''
const STORED_PER_READER = 200
const STORED_REUSE_MS = 3_600_000
// Added to each number, so that a cursor's length cannot tell how much the owner has written.
const FIXED_WIDTH = 4e15

const selectState = statement((p: Slots<{ reader: string; id: string }>, db) =>
  db
    .selectFrom('feed_state')
    .select(['json', 'at'])
    .where(matches(p, 'reader', 'id')),
)
const insertState = statement((p: Slots<Schema['feed_state']>, db) =>
  db.insertInto('feed_state').values(pick(p, 'reader', 'id', 'at', 'json')),
)
const trimStates = statement(
  (p: Slots<{ reader: string }>) => sql`
    delete from feed_state where reader = ${p.reader} and id <= (
      select id from feed_state where reader = ${p.reader}
      order by id desc limit 1 offset ${sql.lit(STORED_PER_READER)})`,
)
const selectOwners = statement((p: Slots<FeedKey>, db) =>
  db
    .selectFrom('feed_owner')
    .select('owner')
    .where(matches(p, 'reader', 'collection')),
)
const insertOwners = statement(
  (p: Slots<FeedKey & { owners: string[] }>, _, dialect) => sql`
    insert into feed_owner (reader, collection, owner)
    select ${text(p.reader)}, ${text(p.collection)}, value from ${dialect.itemsOf(p.owners)} o where true
    on conflict do nothing`,
)

/** Seals positions into cursors. Those that would be too long are stored, and the cursor names them. */
export class Cursors {
  constructor(
    private readonly db: Database,
    private readonly sealer: Sealer,
    private readonly clock: Clock,
  ) {}

  async open(key: FeedKey, cursor?: string): Promise<OpenedCursor> {
    if (cursor === undefined) return { positions: new Map() }
    const content = this.sealer.open<string | unknown[]>(purposeOf(key), cursor)
    if (!content) throw invalidCursor()
    if (Array.isArray(content)) return decode(JSON.stringify(content))
    const state = await this.db.first(selectState, { reader: key.reader, id: content })
    if (state) return { ...decode(state.json), stored: { id: content, at: state.at } }
    const owners = await this.db.all(selectOwners, key)
    return { positions: new Map(owners.map(({ owner }) => [owner, { lost: true }])) }
  }

  /** `unchanged` is the cursor that was opened, if the replica has had no change since. */
  async seal(
    key: FeedKey,
    { positions, outage }: OpenedCursor,
    unchanged?: OpenedCursor,
  ): Promise<string> {
    const json = JSON.stringify(
      [...positions, ...(outage ? [[OUTAGE, outage]] : [])],
      (_, value) => (typeof value === 'number' ? value + FIXED_WIDTH : value),
    )
    if (json.length <= INLINE_BYTES) return this.sealer.seal(purposeOf(key), JSON.parse(json))
    const at = this.clock.now()
    // A watch identifies a feed by its remote cursors, so the old cursor is reused only if those are unchanged.
    const isSame =
      unchanged &&
      unchanged.outage === outage &&
      [...positions].every(
        ([owner, position]) =>
          !('remote' in position) || unchanged.positions.get(owner) === position,
      )
    const stored = isSame && unchanged.stored
    if (stored && at - stored.at < STORED_REUSE_MS)
      return this.sealer.seal(purposeOf(key), stored.id)
    const id = `${at}-${randomUUID()}`
    await this.db.write(async (tx) => {
      await tx.lock(key.reader)
      await tx.run(insertState, { reader: key.reader, id, at, json })
      await tx.run(insertOwners, { ...key, owners: [...positions.keys()] })
      await tx.run(trimStates, key)
    })
    return this.sealer.seal(purposeOf(key), id)
  }
}

function purposeOf({ reader, collection, cliques = [] }: FeedKey): string {
  return ['feed', reader, collection, ...cliques].join(' ')
}

export function outageMark(unreachable: string[]): string | undefined {
  return unreachable.length > 0
    ? hash('sha256', unreachable.join(), 'base64url').slice(0, 8)
    : undefined
}

function decode(json: string): OpenedCursor {
  const positions = new Map(
    JSON.parse(json, (_, value) => (typeof value === 'number' ? value - FIXED_WIDTH : value)),
  )
  const outage = positions.get(OUTAGE) as string | undefined
  positions.delete(OUTAGE)
  return { positions: positions as Positions, outage }
}
