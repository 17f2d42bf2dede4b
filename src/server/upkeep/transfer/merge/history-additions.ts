import { configOf, configure } from '../../../features/indexes/config.js'
import {
  addVersion,
  clearClique,
  selectVersionHead,
} from '../../../features/records/version-rows.js'
import { WriteContext } from '../../../store/write-context.js'
import type { ItemOf } from '../file/format.js'
import { contentOfVersion } from '../file/import-checks.js'
import { Sides } from './sides.js'

// Brings in the file's versions and collection settings. `sides` is missing for a file with no lineage.

export async function addFileVersion(
  ctx: WriteContext,
  item: ItemOf<'versions'>,
  sides?: Sides,
): Promise<void> {
  const { owner } = ctx
  const { collection, rkey, at, until, stamp = ctx.stamp } = item
  const key = { owner, collection, rkey }
  // A revocation on the file's side has taken this deleted record out of its clique.
  const here =
    item.json === undefined &&
    !item.clique &&
    (await ctx.tx.first(selectVersionHead, { ...key, at }))
  if (here && here.clique) await ctx.tx.run(clearClique, here)
  // It has been purged here, or has made room for newer ones.
  if (sides?.here.hasSeen(stamp)) return
  const head = await ctx.head(key)
  if (head?.updated_at === at) return
  const author = (did = owner): string => (did === owner ? '' : did)
  const isRevoked = item.json === undefined && sides?.revokedHere.has(`${collection}/${rkey}`)
  await ctx.collection(collection)
  await addVersion(ctx, {
    ...key,
    ...contentOfVersion(item),
    at,
    until,
    seq: -1,
    created_by: author(item.createdBy),
    updated_by: author(item.updatedBy),
    clique: isRevoked ? '' : (item.clique ?? ''),
    held_until: item.heldUntil ?? 0,
    taken_down: head?.taken_down ?? 0,
    stamp: sides ? stamp : ctx.stamp,
  })
}

export async function addFileSettings(
  ctx: WriteContext,
  item: ItemOf<'settings'>,
  sides?: Sides,
): Promise<void> {
  const row = await ctx.collection(item.collection)
  const stamp = (sides && item.stamp) ?? ctx.stamp
  if (!row.config || sides?.later(configOf(row), stamp) === 'file')
    await configure(ctx, item.collection, item, stamp)
}
