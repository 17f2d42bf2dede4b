// The only writer of versions. It keeps their bytes and their blobs counted.
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { checkDataModel } from '../../formats/data-model.js'
import { BATCH_ROWS } from '../../limits.js'
import { reading } from '../../store/encryption/store.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { int, LAST_TEXT, matches, type Slots, statement } from '../../store/sql/statement.js'
import { deleteByKey, insertRow, selectByKey } from '../../store/sql/tables.js'
import { setReferences } from '../blobs/blob-rows.js'
import { configOf } from '../indexes/config.js'
import { selectStoredValue } from '../indexes/term-rows.js'

export type Version = Schema['version']
export type VersionHead = Omit<Version, 'json'>

export const VERSION_HEAD = sql`owner, collection, rkey, at, until, seq, cid, size, created_by, updated_by, taken_down, stamp`

export const selectVersionHead = statement(
  (p: Slots<RecordKey & { at: number }>) =>
    sql<VersionHead>`select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection', 'rkey', 'at')}`,
)
export const selectVersion = reading('version', selectByKey('version'))
const insertVersion = insertRow('version', [
  'owner',
  'collection',
  'rkey',
  'at',
  'until',
  'seq',
  'cid',
  'size',
  'created_by',
  'updated_by',
  'taken_down',
  'stamp',
  'json',
])
const deleteVersion = deleteByKey('version')

const selectSurplus = statement(
  (p: Slots<RecordKey & { keep: number }>) => sql<VersionHead>`
    select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection', 'rkey')}
    order by at desc limit ${sql.lit(BATCH_ROWS / 4)} offset ${int(p.keep)}`,
)

const selectSome = statement(
  (p: Slots<Omit<RecordKey, 'rkey'> & { low: string; high: string }>) => sql<VersionHead>`
    select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection')} and rkey between ${p.low} and ${p.high}
    order by rkey, at limit ${sql.lit(BATCH_ROWS / 4)}`,
)

const updateTakedown = statement(
  (p: Slots<RecordKey & { taken_down: number; stamp: Stamp }>) => sql`
    update version set taken_down = ${p.taken_down}, stamp = ${p.stamp} where ${matches(p, 'owner', 'collection', 'rkey')}`,
)

/** Where a version's blob references are kept. No record has such a key, so they open nothing to its readers. */
function referrerOf({ owner, collection, rkey, at }: VersionHead): RecordKey {
  return { owner, collection, rkey: `${rkey}/${at}` }
}

export async function addVersion(write: OwnerWrite, version: Omit<Version, 'size'>): Promise<void> {
  const row = { ...version, size: Buffer.byteLength(version.json) }
  if (await write.tx.first(selectVersionHead, row)) return
  await write.tx.run(insertVersion, {
    ...row,
    json: row.json && write.sealed('version', row, row.json),
  })
  write.count(row.updated_by, row.size)
  const blobs = row.json.includes('"blob"') ? checkDataModel(JSON.parse(row.json), 'record') : []
  if (blobs.length > 0)
    await setReferences(
      write,
      referrerOf(row),
      blobs.map(({ cid }) => cid),
    )
}

export async function removeVersion(write: OwnerWrite, version: VersionHead): Promise<void> {
  await write.tx.run(deleteVersion, version)
  write.count(version.updated_by, -version.size)
  await setReferences(write, referrerOf(version), [])
}

/** Runs a change of a record, and keeps what it replaces if the collection keeps versions. */
export async function keepingVersion(
  write: OwnerWrite,
  old: Omit<Schema['record'], 'json' | 'stamp'> | undefined,
  isDeletion: boolean,
  change: () => Promise<void>,
): Promise<void> {
  const counters = old && (await write.collection(old.collection))
  const { keepVersions } = configOf(counters)
  if (!old || !counters || keepVersions === 0) return change()
  const { json } = (await write.tx.first(selectStoredValue, old))!
  const seq = counters.seq + 1
  await change()
  const until = counters.touched_at
  const version = { ...old, at: old.updated_at, until, stamp: write.stamp, json }
  await addVersion(write, version)
  if (isDeletion)
    await addVersion(write, {
      ...version,
      at: until,
      seq,
      cid: '',
      json: '',
      updated_by: write.author,
    })
  // A deletion takes no version's place.
  for (const surplus of await write.tx.all(selectSurplus, {
    ...old,
    keep: keepVersions + Number(isDeletion),
  }))
    await removeVersion(write, surplus)
}

/** Resolves to whether any may be left. */
export async function purgeSomeVersions(
  write: OwnerWrite,
  collection: string,
  rkey?: string,
): Promise<boolean> {
  const versions = await write.tx.all(selectSome, {
    owner: write.owner,
    collection,
    low: rkey ?? '',
    high: rkey ?? LAST_TEXT,
  })
  for (const version of versions) await removeVersion(write, version)
  return versions.length > 0
}

/** Resolves to whether the record has any. */
export async function setVersionsTakedown(
  { tx, stamp }: OwnerWrite,
  { owner, collection, rkey }: RecordKey,
  applied: boolean,
): Promise<boolean> {
  return (
    (await tx.run(updateTakedown, {
      owner,
      collection,
      rkey,
      stamp,
      taken_down: applied ? 1 : 0,
    })) > 0
  )
}
