// The only writer of entries. It keeps `share` and the history in step.
import { sql } from 'kysely'
import { type RecordKey, cliqueOwner, isClique } from '../../../protocol/ids.js'
import { invalid } from '../../errors.js'
import { BATCH_ROWS } from '../../limits.js'
import type { BufferedWrite } from '../../store/sql/database.js'
import type { Effect, Rank, Schema, Stamp } from '../../store/sql/schema.js'
import { int, type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { bufferedInsert, lookupBy } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'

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
}
const MOST_ENTRIES_PER_RECORD = 5000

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
const insertEntry = bufferedInsert('entry')

const updateEntry = statement((p: Slots<Entry>, db) =>
  db
    .updateTable('entry')
    .set(pick(p, 'effect', 'expires_at', 'seq', 'stamp', 'role'))
    .where(matches(p, 'owner', 'collection', 'rkey', 'grantee')),
)

const deleteEntryRow = statement((p: Slots<Entry>, db) =>
  db.deleteFrom('entry').where(matches(p, 'owner', 'collection', 'rkey', 'grantee')),
)
type NewShare = Omit<Schema['share'], 'entry_count'>

const SHARE_COLUMNS = sql`owner, collection, grantee, is_foreign, first_seq, entry_count`
const OR_ADD = sql`on conflict (owner, collection, grantee) do update set entry_count = share.entry_count + excluded.entry_count`

const countInShare: BufferedWrite<NewShare> = {
  table: 'share',
  one: statement(
    (p: Slots<NewShare>) => sql`
      insert into share (${SHARE_COLUMNS})
      values (${p.owner}, ${p.collection}, ${p.grantee}, ${p.is_foreign}, ${p.first_seq}, 1) ${OR_ADD}`,
  ),
  many: statement(
    (p: Slots<{ rows: string }>, _, dialect) => sql`
      insert into share (${SHARE_COLUMNS})
      select value ->> 'owner', value ->> 'collection', value ->> 'grantee',
        min(cast(value ->> 'is_foreign' as bigint)), min(cast(value ->> 'first_seq' as bigint)), count(*)
      from ${dialect.tuplesOf(p.rows)} t where true group by 1, 2, 3 ${OR_ADD}`,
  ),
}

export const lookupShare = {
  ...lookupBy('share', ['owner', 'collection', 'grantee']),
  isKeyOnly: true,
}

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
  ctx: WriteContext,
  key: EntryKey,
  effect: Effect,
  { expiresAt = null, role = 0, stamp = ctx.stamp }: EntryOptions = {},
): Promise<void> {
  const { tx, owner } = ctx
  const { collection, rkey, grantee } = key
  const old = await ctx.entry(key)
  if (old?.effect === effect && old.expires_at === expiresAt && old.role === role) return
  const entry: Entry = {
    owner,
    collection,
    rkey,
    grantee,
    effect,
    expires_at: expiresAt,
    is_foreign: isForeignClique(grantee, owner) ? 1 : 0,
    seq: await logEntryChange(ctx, key, old),
    stamp,
    role,
  }
  await (old ? tx.pipeline(updateEntry, entry) : tx.buffer(insertEntry, entry))
  const isFirstInCollection = !old && (await addToShare(ctx, entry))
  ctx.events.push({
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

export async function deleteEntry(ctx: WriteContext, entry: Entry): Promise<void> {
  const { tx } = ctx
  await logEntryChange(ctx, entry, entry)
  await tx.run(deleteEntryRow, entry)
  if ((await tx.run(countOutOfShare, entry)) === 0) await tx.run(deleteShare, entry)
  const { collection, rkey, grantee, effect, role } = entry
  const action = isInForce(entry, ctx.now) ? 'remove' : 'expire'
  ctx.events.push({ kind: 'entry', action, collection, rkey, grantee, effect, role })
}

/** Deletes a batch of a grantee's entries, the collection's first. Resolves to whether any may be left. */
export async function deleteSomeEntries(
  ctx: WriteContext,
  key: Pick<Entry, 'collection' | 'grantee' | 'effect'>,
): Promise<boolean> {
  const entries = await ctx.tx.all(selectOfGrantee, { ...key, owner: ctx.owner })
  for (const entry of entries) await deleteEntry(ctx, entry)
  return entries.length === BATCH_ROWS
}

/** Resolves to whether it is the grantee's first entry in the collection. */
async function addToShare({ tx }: WriteContext, entry: Entry): Promise<boolean> {
  const { owner, collection, grantee, is_foreign, seq } = entry
  const [share] = await tx.find(lookupShare, entry)
  await tx.buffer(countInShare, { owner, collection, grantee, is_foreign, first_seq: seq })
  return !share
}

function logEntryChange(
  ctx: WriteContext,
  { collection, rkey, grantee }: EntryKey,
  old?: Entry,
): Promise<number> {
  return ctx.logChange({
    collection,
    rkey,
    grantee,
    born_seq: old?.seq ?? null,
    effect: old?.effect ?? null,
    expires_at: old?.expires_at ?? null,
  })
}

const selectEntryBeyond = statement(
  (p: Slots<RecordKey & { most: number }>) => sql`
    select grantee from entry where ${matches(p, 'owner', 'collection', 'rkey')}
    order by grantee limit 1 offset ${int(p.most)}`,
)

/** A record's entries go with it in one transaction, so their number is bounded. */
export async function assertFewEntries(
  { tx, owner }: WriteContext,
  { collection, rkey }: Omit<RecordKey, 'owner'>,
  toAdd = 0,
): Promise<void> {
  const most = MOST_ENTRIES_PER_RECORD - toAdd
  if (rkey && (await tx.first(selectEntryBeyond, { owner, collection, rkey, most })))
    throw invalid(
      `A record has at most ${MOST_ENTRIES_PER_RECORD} entries. Share it with a clique instead`,
    )
}
