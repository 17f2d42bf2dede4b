// Adds and removes versions. It keeps their bytes and their blobs counted.
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { checkDataModel } from '../../formats/data-model.js'
import { BATCH_ROWS } from '../../limits.js'
import { reading } from '../../store/encryption/store.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { LAST_TEXT, matches, type Slots, statement } from '../../store/sql/statement.js'
import { deleteByKey, insertRow, selectByKey } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { setReferences } from '../blobs/blob-rows.js'

export type Version = Schema['version']
export type VersionHead = Omit<Version, 'json'>

export const VERSION_HEAD = sql`owner, collection, rkey, at, until, seq, cid, size, created_by, updated_by, taken_down, stamp, clique, held_until`

export const selectVersionHead = statement(
  (p: Slots<RecordKey & { at: number }>) =>
    sql<VersionHead>`select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection', 'rkey', 'at')}`,
)
export const selectVersion = reading('version', selectByKey('version'))
const insertVersion = insertRow('version')
const deleteVersion = deleteByKey('version')

export const selectNewestVersion = statement(
  (p: Slots<RecordKey>) => sql<VersionHead>`
    select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection', 'rkey')}
    order by at desc limit 1`,
)

export const clearClique = statement(
  (p: Slots<VersionHead>) =>
    sql`update version set clique = '' where ${matches(p, 'owner', 'collection', 'rkey', 'at')}`,
)

export const updateHold = statement(
  (p: Slots<VersionHead>) => sql`
    update version set held_until = ${p.held_until} where ${matches(p, 'owner', 'collection', 'rkey', 'at')}`,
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

export async function addVersion(ctx: WriteContext, version: Omit<Version, 'size'>): Promise<void> {
  const row = { ...version, size: Buffer.byteLength(version.json) }
  if (await ctx.tx.first(selectVersionHead, row)) return
  await ctx.tx.run(insertVersion, {
    ...row,
    json: row.json && ctx.encrypted('version', row, row.json),
  })
  ctx.count(row.updated_by, row.size)
  const blobs = row.json.includes('"blob"') ? checkDataModel(JSON.parse(row.json), 'record') : []
  if (blobs.length > 0)
    await setReferences(
      ctx,
      referrerOf(row),
      blobs.map(({ cid }) => cid),
    )
}

export async function removeVersion(ctx: WriteContext, version: VersionHead): Promise<void> {
  await ctx.tx.run(deleteVersion, version)
  ctx.count(version.updated_by, -version.size)
  await setReferences(ctx, referrerOf(version), [])
}

/** Resolves to whether any may be left. */
export async function purgeSomeVersions(
  ctx: WriteContext,
  collection: string,
  rkey?: string,
): Promise<boolean> {
  const versions = await ctx.tx.all(selectSome, {
    owner: ctx.owner,
    collection,
    low: rkey ?? '',
    high: rkey ?? LAST_TEXT,
  })
  for (const version of versions) await removeVersion(ctx, version)
  return versions.length > 0
}

/** Resolves to whether the record has any. */
export async function setVersionsTakedown(
  { tx, stamp }: WriteContext,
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
