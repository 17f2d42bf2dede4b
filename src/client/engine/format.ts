// How the engine's state is laid out in a store. docs/stores.md describes it.
import { cliqueOwner, isClique, splitRecordUri } from '../../protocol/ids.js'
import { isObject } from '../../protocol/json.js'
import type { Row } from '../stores/store.js'
import type { PrivateRecord } from '../types.js'
import type { Intent, SavedWrite } from './writes.js'

/** Format 1 had a queue among the rows of each feed, and no number. */
export const FORMAT = 2

/** The rows under the account's own name start with one of these. */
export const META_ROW = 'meta'
export const WRITE_ROW = 'write '
export const FEED_ROW = 'feed '
/** The user's own home, once the writes under their DID have been readdressed to it. */
export const HOME_ROW = 'home'
export const LIMIT_ROW = 'limit '
/** An update of a document that its host does not have yet. */
export const EDIT_ROW = 'edit '
/** How often a document's unsent edits have been discarded. Other tabs could not tell that from their being sent. */
export const DISCARD_ROW = 'discard '
/** For each document that the device keeps, the feed of its record. */
export const DOCUMENT_ROW = 'document '

export interface Meta {
  format: number
  /** New each time that the account's data starts from nothing. */
  id: string
}

/** A collection, as far as some owners or all share it. Its records and its cursor have a name in the store. */
export interface FeedKey {
  collection: string
  subjects?: string[]
  /** Narrows it to the records that were created in these. Their owners are then its subjects. */
  cliques?: string[]
}

export function feedName(did: string, { collection, subjects = ['*'], cliques }: FeedKey): string {
  return [did, collection, ...(cliques ? [...new Set(cliques)].sort() : subjects)].join(' ')
}

export function feedKeyOf(name: string): FeedKey {
  const [, collection = '', ...names] = name.split(' ')
  if (names.some(isClique))
    return { collection, cliques: names, subjects: [...new Set(names.map(cliqueOwner))] }
  return { collection, subjects: names.join() === '*' ? undefined : names }
}

/** Where the device keeps a document. */
export function documentName(did: string, uri: string): string {
  return `pear document ${did} ${uri}`
}

/** Stands for the user's own host among a feed's sources. The others are owners. */
export const OWN_SOURCE = ''

/** A cursor for each source. An empty one means from the start. */
export type Cursors = Record<string, string>

/** Earlier releases stored either their own host's cursor as it came, or the owners' as JSON. Both still hold. */
export function parseCursors(text?: string): Cursors {
  if (!text?.startsWith('{')) return text ? { [OWN_SOURCE]: text } : {}
  try {
    return JSON.parse(text)
  } catch {
    return {}
  }
}

export function cursorsText(cursors: Cursors): string {
  return (Object.keys(cursors).length === 1 && cursors[OWN_SOURCE]) || JSON.stringify(cursors)
}

export function writeRow(write: SavedWrite): Row {
  return [WRITE_ROW + write.key, write]
}

export function metaIn(rows: Row[] = []): Meta | undefined {
  return rows.find(([key]) => key === META_ROW)?.[1] as Meta | undefined
}

export function assertReadable(meta?: Meta): void {
  if (meta && meta.format !== FORMAT)
    throw new Error(`The store has format ${meta.format}, from a later client. Update the app`)
}

export function isSavedWrite(value: unknown): value is SavedWrite {
  if (!isObject(value) || !isObject(value.intent)) return false
  const { state, key, client, feed, n, intent, sentAt, refusal } = value
  const isPlaced = [key, client, feed].every((one) => typeof one === 'string')
  if (!isPlaced || !Number.isSafeInteger(n) || !splitRecordUri(`${intent.uri}`)) return false
  const { value: record, patch } = intent
  const needed = { create: record, put: record, undelete: record, patch, delete: intent }
  if (!isObject(needed[intent.action as Intent['action']])) return false
  if (state === 'sent' || state === 'applied') return typeof sentAt === 'number'
  return state === 'queued' || (state === 'rejected' && isObject(refusal))
}

interface Format1Write extends Intent {
  n: number
  sentAt?: number
  base?: PrivateRecord
  outcome?: 'applied' | 'refused'
  refusal?: [status: number, error: string, message: string]
}

/** The writes among a feed's rows of format 1. Each keeps its queue's name and its number, so it takes effect once. */
export function fromFormat1(feed: string, rows: Map<string, unknown>): SavedWrite[] {
  const client = (rows.get('client') as { id: string } | undefined)?.id ?? 'unnamed'
  return [...rows].flatMap(([row, value]): SavedWrite | [] => {
    if (!/^[wr]\d+$/.test(row)) return []
    const { n, sentAt, base, outcome, refusal, ...intent } = value as Format1Write
    const made = { key: `${client} ${n}`, client, feed, n, intent }
    if (refusal) {
      const [status, error, message] = refusal
      return { ...made, state: 'rejected', refusal: { status, error, message } }
    }
    // Its rejection has a row of its own, unless the app has heard of it.
    if (outcome === 'refused') return []
    return sentAt
      ? { ...made, state: outcome ?? 'sent', sentAt, base }
      : { ...made, state: 'queued' }
  })
}

export function ownersIn(cursors: Cursors): string[] {
  return Object.keys(cursors)
    .filter((source) => source !== OWN_SOURCE)
    .sort()
}
