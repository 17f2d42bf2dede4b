import { configOf, configure } from '../../../features/indexes/config.js'
import { selectHead } from '../../../features/records/record-rows.js'
import { addVersion } from '../../../features/records/version-rows.js'
import { OwnerWrite } from '../../../store/owner-write.js'
import type { ItemOf } from '../file/format.js'
import { contentOfVersion } from '../file/import-checks.js'
import { Sides } from './sides.js'

// Brings in the file's versions and collection settings. `sides` is missing for a file with no lineage.

export async function addFileVersion(
  write: OwnerWrite,
  item: ItemOf<'versions'>,
  sides?: Sides,
): Promise<void> {
  const { tx, owner } = write
  const { collection, rkey, at, until, stamp = write.stamp } = item
  // It has been purged here, or has made room for newer ones.
  if (sides?.here.hasSeen(stamp)) return
  const key = { owner, collection, rkey }
  const head = await tx.first(selectHead, key)
  if (head?.updated_at === at) return
  const author = (did = owner): string => (did === owner ? '' : did)
  await write.collection(collection)
  await addVersion(write, {
    ...key,
    ...contentOfVersion(item),
    at,
    until,
    seq: -1,
    created_by: author(item.createdBy),
    updated_by: author(item.updatedBy),
    taken_down: head?.taken_down ?? 0,
    stamp: sides ? stamp : write.stamp,
  })
}

export async function addFileSettings(
  write: OwnerWrite,
  item: ItemOf<'settings'>,
  sides?: Sides,
): Promise<void> {
  const row = await write.collection(item.collection)
  const stamp = (sides && item.stamp) ?? write.stamp
  if (!row.config || sides?.later(configOf(row), stamp) === 'file')
    await configure(write, item.collection, item, stamp)
}
