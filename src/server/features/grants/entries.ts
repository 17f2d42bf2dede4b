// The only writer of entries. It keeps `share` and the history in step.
import { sql } from 'kysely'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import { BATCH_ROWS } from '../../limits.js'
import { OwnerTurn } from '../../store/owner-turn.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Batch } from '../../store/sql/database.js'
import type { Effect, Rank, Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { insertBatch, lookupBy } from '../../store/sql/tables.js'

export type Entry = Schema['entry']
export type EntryKey = Pick<Entry, 'collection' | 'rkey' | 'grantee'>
export interface Grant {
  grantee: string
  /** Unix milliseconds. */
  expiresAt?: number
  role?: Rank
}
interface EntryOptions {
  expiresAt?: number | null
  role?: Rank
  stamp?: Stamp
  /** The same write stores the record at this key next. */
  precedesRecord?: boolean
}
type ShareKey = Pick<Entry, 'owner' | 'collection' | 'grantee'>

export const selectEntry = statement((p: Slots<EntryKey & { owner: string }>, db) =>
  db
    .selectFrom('entry')
    .selectAll()
    .where(matches(p, 'owner', 'collection', 'rkey', 'grantee')),
)
export const selectEntriesAt = statement(
  (p: Slots<Pick<Entry, 'owner' | 'collection' | 'rkey'>>, db) =>
    db
      .selectFrom('entry')
      .selectAll()
      .where(matches(p, 'owner', 'collection', 'rkey'))
      .orderBy('grantee'),
)
const selectOfGrantee = statement(
  (p: Slots<ShareKey & { effect: Effect }>, _, dialect) => sql<Entry>`
    select * from ${sql.raw(dialect.pinned('entry_by_grantee', 'entry e'))}
    where ${matches(p, 'grantee', 'owner', 'collection', 'effect')}
      and ${dialect.via('entry_by_grantee', 'e')}
    order by rkey limit ${sql.lit(BATCH_ROWS)}`,
)
const insertEntry = insertBatch('entry', [
  'owner',
  'collection',
  'rkey',
  'grantee',
  'effect',
  'expires_at',
  'is_foreign',
  'seq',
  'stamp',
  'role',
])

const updateEntry = statement((p: Slots<Entry>, db) =>
  db
    .updateTable('entry')
    .set(pick(p, 'effect', 'expires_at', 'seq', 'stamp', 'role'))
    .where(matches(p, 'owner', 'collection', 'rkey', 'grantee')),
)

const deleteEntryRow = statement((p: Slots<Entry>, db) =>
  db.deleteFrom('entry').where(matches(p, 'owner', 'collection', 'rkey', 'grantee')),
)
const countInShare = statement((p: Slots<ShareKey>, db) =>
  db
    .updateTable('share')
    .set({ entry_count: sql`entry_count + 1` })
    .where(matches(p, 'owner', 'collection', 'grantee')),
)
const countsInShares: Batch<ShareKey> = {
  table: 'share',
  one: countInShare,
  many: statement(
    (p: Slots<{ rows: string }>, _, dialect) => sql`
    insert into share (owner, collection, grantee, is_foreign, first_seq, entry_count)
    select value ->> 'owner', value ->> 'collection', value ->> 'grantee', 0, 0, count(*) from ${dialect.tuplesOf(p.rows)} t where true group by 1, 2, 3
    on conflict (owner, collection, grantee) do update set entry_count = share.entry_count + excluded.entry_count`,
  ),
}

const insertShare = statement((p: Slots<Entry>, db) =>
  db.insertInto('share').values({
    ...pick(p, 'owner', 'collection', 'grantee', 'is_foreign'),
    first_seq: p.seq,
    entry_count: 1,
  }),
)
const countOutOfShare = statement((p: Slots<ShareKey>, db) =>
  db
    .updateTable('share')
    .set({ entry_count: sql`entry_count - 1` })
    .where(matches(p, 'owner', 'collection', 'grantee'))
    .where('entry_count', '>', 1),
)
const deleteShare = statement((p: Slots<ShareKey>, db) =>
  db.deleteFrom('share').where(matches(p, 'owner', 'collection', 'grantee')),
)

export function isForeignClique(grantee: string, owner: string): boolean {
  return isClique(grantee) && cliqueOwner(grantee) !== owner
}

export function isInForce(entry: Pick<Entry, 'expires_at'>, now: number): boolean {
  return entry.expires_at === null || entry.expires_at > now
}

export async function putEntry(
  write: OwnerWrite,
  key: EntryKey,
  effect: Effect,
  { expiresAt = null, role = 0, stamp = write.stamp, precedesRecord }: EntryOptions = {},
): Promise<void> {
  const { tx, owner } = write
  const { collection, rkey, grantee } = key
  const old = await write.turn.entry(key)
  if (old?.effect === effect && old.expires_at === expiresAt && old.role === role) return
  const entry: Entry = {
    owner,
    collection,
    rkey,
    grantee,
    effect,
    expires_at: expiresAt,
    is_foreign: isForeignClique(grantee, owner) ? 1 : 0,
    seq: await (precedesRecord && !old ? write.numberChange(collection) : logEnd(write, key, old)),
    stamp,
    role,
  }
  await (old ? tx.post(updateEntry, entry) : tx.gather(insertEntry, entry))
  write.turn.noteEntry(key, entry)
  const isFirstInCollection = !old && (await addToShare(write, entry))
  write.events.push({
    kind: 'entry',
    action: 'put',
    collection,
    rkey,
    grantee,
    effect,
    role,
    isFirstInCollection,
    replaced: old?.effect,
  })
}

export async function deleteEntry(write: OwnerWrite, entry: Entry): Promise<void> {
  const { tx } = write
  await logEnd(write, entry, entry)
  await tx.run(deleteEntryRow, entry)
  write.turn.noteEntry(entry)
  write.turn.shares.delete(shareId(entry))
  if ((await tx.run(countOutOfShare, entry)) === 0) await tx.run(deleteShare, entry)
  const { collection, rkey, grantee, effect, role } = entry
  const action = isInForce(entry, write.now) ? 'remove' : 'expire'
  write.events.push({ kind: 'entry', action, collection, rkey, grantee, effect, role })
}

/** Deletes a batch of a grantee's entries, the collection's first. Resolves to whether any may be left. */
export async function deleteSomeEntries(
  write: OwnerWrite,
  key: Pick<Entry, 'collection' | 'grantee' | 'effect'>,
): Promise<boolean> {
  const entries = await write.tx.all(selectOfGrantee, { ...key, owner: write.owner })
  for (const entry of entries) await deleteEntry(write, entry)
  return entries.length === BATCH_ROWS
}

function shareId({ collection, grantee }: ShareKey): string {
  return `${collection} ${grantee}`
}

const lookupShare = lookupBy('share', ['owner', 'collection', 'grantee'])

/** Ahead of a write that may add an entry. */
export function readShare(turn: OwnerTurn, collection: string, grantee: string): Promise<void> {
  const key = { owner: turn.owner, collection, grantee }
  return turn.once(
    `share ${shareId(key)}`,
    async () => void ((await turn.tx.find(lookupShare, key))[0] && turn.shares.add(shareId(key))),
  )
}

/** Resolves to whether it is the grantee's first entry in the collection. */
async function addToShare({ tx, turn }: OwnerWrite, entry: Entry): Promise<boolean> {
  const { owner, collection, grantee } = entry
  if (turn.shares.has(shareId(entry)))
    return tx.gather(countsInShares, { owner, collection, grantee }).then(() => false)
  turn.shares.add(shareId(entry))
  const isFirst = (await tx.run(countInShare, entry)) === 0
  if (isFirst) await tx.post(insertShare, entry)
  return isFirst
}

function logEnd(
  write: OwnerWrite,
  { collection, rkey, grantee }: EntryKey,
  old?: Entry,
): Promise<number> {
  return write.logChange({
    collection,
    rkey,
    grantee,
    born_seq: old?.seq ?? null,
    effect: old?.effect ?? null,
    expires_at: old?.expires_at ?? null,
  })
}
