import { isNewPath } from '../../../protocol/query.js'
import { orderNamed } from '../../../protocol/sort-index.js'
import type { Stamp } from '../../store/sql/schema.js'
import { WriteContext } from '../../store/write-context.js'
import { Terms, WORDS, comparedPart } from './terms.js'

export interface CollectionConfig {
  keepVersions: number
  /** The paths that the owner wants indexed. Writes keep all of these in step. */
  paths: string[]
  /** The parts that hold every record, and so can serve queries. */
  ready: string[]
  /** Fields whose terms are still to be deleted. */
  stale: string[]
  /** The last record that the build has passed. */
  builtUntil: string
  /** The account's key with which the terms are made, if any. */
  keyId?: string
  /** Set by a migration: an earlier release made the terms, and some are made otherwise now. */
  isOutdated?: boolean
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
  const config: CollectionConfig = row?.config ? JSON.parse(row.config) : NONE
  if (config.isOutdated) config.ready = config.ready.filter((part) => !hasChanged(part))
  return config
}

function hasChanged(part: string): boolean {
  return part === WORDS || isNewPath(part) || !!orderNamed(part)
}

/** Any index brings that of the words. */
export function indexedParts({ paths, keyId }: CollectionConfig): string[] {
  const compared = keyId ? [] : paths.filter((path) => path !== WORDS && !orderNamed(path))
  return paths.length > 0 ? [...new Set([...paths, ...compared.map(comparedPart), WORDS])] : []
}

export function unbuiltParts(config: CollectionConfig): string[] {
  return indexedParts(config).filter((part) => !config.ready.includes(part))
}

/** Outdated parts are dropped and built anew, and so are all plain ones once the account has a key. */
export async function currentConfig(
  ctx: WriteContext,
  collection: string,
): Promise<CollectionConfig> {
  const row = await ctx.collection(collection)
  const { isOutdated, ...old } = configOf(row)
  const keyId = ctx.key?.id
  const hasSameKey = old.keyId === keyId
  if (hasSameKey && !isOutdated) return old
  if (old.paths.length === 0) return { ...old, keyId }
  const terms = new Terms(collection, hasSameKey ? ctx.key : undefined)
  const dropped = indexedParts(old).filter((part) => !hasSameKey || hasChanged(part))
  const config = {
    ...old,
    keyId,
    ready: old.ready.filter((part) => !dropped.includes(part)),
    builtUntil: '',
    stale: [...new Set([...old.stale, ...dropped.flatMap((part) => terms.fieldsOf(part))])],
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
  const kept = indexedParts(config)
  const dropped = indexedParts(old).filter((path) => !kept.includes(path))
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
