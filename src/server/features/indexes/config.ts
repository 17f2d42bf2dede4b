import type { Stamp } from '../../store/sql/schema.js'
import { WriteContext } from '../../store/write-context.js'
import { Terms, WORDS } from './terms.js'

export interface CollectionConfig {
  keepVersions: number
  /** The paths that the owner wants indexed. Writes keep all of these in step. */
  paths: string[]
  /** Those that hold every record, and so can serve queries. */
  ready: string[]
  /** Fields whose terms are still to be deleted. */
  stale: string[]
  /** The last record that the build has passed. */
  builtUntil: string
  /** The account's key with which the terms are made, if any. */
  keyId?: string
  stamp: Stamp
}

export interface Wanted {
  keepVersions?: number
  indexes?: string[]
}

const NONE: CollectionConfig = {
  keepVersions: 0,
  paths: [],
  ready: [],
  stale: [],
  builtUntil: '',
  stamp: '',
}

export function configOf(row?: { config: string }): CollectionConfig {
  return row?.config ? JSON.parse(row.config) : NONE
}

/** Any index brings that of the words. */
export function indexedPaths({ paths }: CollectionConfig): string[] {
  return paths.length > 0 ? [...new Set([...paths, WORDS])] : []
}

export function unbuiltPaths(config: CollectionConfig): string[] {
  return indexedPaths(config).filter((path) => !config.ready.includes(path))
}

/** Once an account has a key, its plain indexes are dropped and built anew. */
export async function currentConfig(
  ctx: WriteContext,
  collection: string,
): Promise<CollectionConfig> {
  const row = await ctx.collection(collection)
  const old = configOf(row)
  const keyId = ctx.key?.id
  if (old.keyId === keyId) return old
  if (old.paths.length === 0) return { ...old, keyId }
  const plain = indexedPaths(old).flatMap((path) => new Terms(collection).fieldsOf(path))
  const config = {
    ...old,
    keyId,
    ready: [],
    builtUntil: '',
    stale: [...new Set([...old.stale, ...plain])],
  }
  row.config = JSON.stringify(config)
  ctx.events.push({ kind: 'collection', action: 'reindex', collection })
  return config
}

export async function configure(
  ctx: WriteContext,
  collection: string,
  wanted: Wanted,
  stamp = ctx.stamp,
): Promise<CollectionConfig> {
  const row = await ctx.collection(collection)
  const old = await currentConfig(ctx, collection)
  const { keepVersions = old.keepVersions, indexes = old.paths } = wanted
  const config = { ...old, keepVersions, paths: [...new Set(indexes)], stamp }
  const isReindexed = JSON.stringify(config.paths) !== JSON.stringify(old.paths)
  if (!isReindexed && keepVersions === old.keepVersions) return old
  const kept = indexedPaths(config)
  const dropped = indexedPaths(old).filter((path) => !kept.includes(path))
  config.ready = old.ready.filter((path) => kept.includes(path))
  config.stale = [
    ...new Set([
      ...old.stale,
      ...dropped.flatMap((path) => new Terms(collection, ctx.key).fieldsOf(path)),
    ]),
  ]
  if (isReindexed) config.builtUntil = ''
  row.config = JSON.stringify(config)
  ctx.events.push({ kind: 'collection', action: 'configure', collection })
  return config
}
