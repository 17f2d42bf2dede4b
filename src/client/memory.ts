// What the client keeps on the device about the user's cliques.
import { announce, type Connection, userOf } from './connection.js'
import type { TextStorage } from './options.js'
import { textStorageIn } from './stores/text-storage.js'
import type { Clique, CliqueState } from './types.js'

export interface Remembered {
  /** Whose cliques the user has joined. A PDS without Pear cannot tell. */
  owners: string[]
  /** As last seen, for when there is no network. */
  cliques?: Clique[]
  /** The user's own home, by the word of `homeHost` alone. */
  home?: string
  /** The homes of which the user is a steward. Each is among `owners` too. */
  homes?: string[]
  /** Those of `owners` who have added the user at `homeHost`, with no act of the user's. They are never saved. */
  unasked?: string[]
  /** The owners whom `homeHost` is known to have had in its list. Undefined until it has first answered. */
  saved?: string[]
  /** The `homeHost` of that list. A later version of the app may name another. */
  savedAt?: string
  /** The sharers whom a user with no Pear host has muted, as `homeHost` last said. */
  muted?: string[]
  /** The user's PDS has been seen to run Pear. */
  hadPear?: boolean
  /** The `key` of the home of a group that has not been finished. */
  groupKey?: string
}

type Change = (known: Remembered) => Remembered

export type Remember = (change: Change) => Promise<void>

interface Memory {
  /** Changes that the storage has failed to take, by key. They count as if it had. */
  unsaved: Map<string, Change[]>
  /** Where there is no storage at all. */
  texts: Map<string, string>
  timesForgotten: number
}

const memories = new WeakMap<Connection, Memory>()

/** `isPartial` means that the storage could not be read, so there may be more. */
export async function recall(
  connection: Connection,
  did = userOf(connection),
): Promise<Remembered & { isPartial?: boolean }> {
  const key = keyFor(did)
  let [text, isPartial]: [string | null, boolean] = [null, false]
  try {
    text = await storageOf(connection).getItem(key)
  } catch {
    isPartial = true
  }
  const changes = memoryOf(connection).unsaved.get(key) ?? []
  const known = changes.reduce((before, change) => change(before), parse(text))
  return isPartial ? { ...known, isPartial } : known
}

export function remember(
  connection: Connection,
  change: Change,
  did = userOf(connection),
): Promise<void> {
  return connection.inTurn(async () => {
    const key = keyFor(did)
    const { unsaved } = memoryOf(connection)
    const { isPartial, ...known } = await recall(connection, did)
    const next = change(known)
    const text = JSON.stringify(next)
    if (text === JSON.stringify(known)) return
    unsaved.set(key, [...(unsaved.get(key) ?? []), change])
    try {
      // Otherwise it would replace what could not be read.
      if (!isPartial) await storageOf(connection).setItem(key, text)
      if (!isPartial) unsaved.delete(key)
    } catch {
      // The next change tries again.
    }
    if (`${[next.owners, next.homes, next.home]}` !== `${[known.owners, known.homes, known.home]}`)
      announce(connection)
  })
}

/** For what a call will find out. It remembers for the present user, and nothing once they have signed out or another is in. */
export function rememberer(connection: Connection): Remember {
  const [did, isStillIn] = [userOf(connection), watchSignIn(connection)]
  return async (change) => {
    if (isStillIn()) await remember(connection, change, did)
  }
}

/** Gives a way to tell, later, that the present user has neither signed out nor given way to another. */
export function watchSignIn(connection: Connection): () => boolean {
  const did = userOf(connection)
  const before = memoryOf(connection).timesForgotten
  return () => connection.pds.agent.did === did && memoryOf(connection).timesForgotten === before
}

/** By the user's own act. */
export function withChosen(known: Remembered, owner: string): Remembered {
  const unasked = known.unasked && without(known.unasked, [owner])
  return { ...known, owners: union(known.owners, [owner]), unasked }
}

export function withHome(known: Remembered, home: string): Remembered {
  return { ...known, owners: union(known.owners, [home]), homes: union(known.homes ?? [], [home]) }
}

export function union(...lists: string[][]): string[] {
  return [...new Set(lists.flat())]
}

export function without(list: string[], others: string[]): string[] {
  return list.filter((one) => !others.includes(one))
}

/** The cliques whose members were last seen, the latest first. They are apart, since `recall` runs for most calls. */
export async function recallRosters(connection: Connection): Promise<CliqueState[]> {
  try {
    return JSON.parse((await storageOf(connection).getItem(rostersKey(userOf(connection)))) ?? '[]')
  } catch {
    return []
  }
}

/** They can be fetched again, so a failure is ignored. */
export function keepRosters(
  connection: Connection,
  change: (rosters: CliqueState[]) => CliqueState[],
): Promise<void> {
  const key = rostersKey(userOf(connection))
  const save = async (): Promise<void> => {
    const before = await recallRosters(connection)
    const text = JSON.stringify(change(before))
    if (text !== JSON.stringify(before)) await storageOf(connection).setItem(key, text)
  }
  return connection.inTurn(save).catch(() => undefined)
}

/** Rejects if the storage fails. */
export function forget(connection: Connection, did = userOf(connection)): Promise<void> {
  memoryOf(connection).timesForgotten++
  return connection.inTurn(async () => {
    memoryOf(connection).unsaved.delete(keyFor(did))
    for (const key of [rostersKey(did), keyFor(did)]) await storageOf(connection).removeItem(key)
    announce(connection)
  })
}

export async function addOwner(
  connection: Connection,
  owner: string,
  did = userOf(connection),
): Promise<void> {
  if (owner !== did) await remember(connection, (known) => withChosen(known, owner), did)
}

/** Adds the owner once the call has succeeded, unless the user has signed out meanwhile. */
export async function addOwnerAfter<T>(
  connection: Connection,
  owner: string,
  call: Promise<T>,
): Promise<T> {
  const { timesForgotten } = memoryOf(connection)
  const result = await call
  if (memoryOf(connection).timesForgotten === timesForgotten) await addOwner(connection, owner)
  return result
}

/** A steward goes on following their home, with or without a clique there. */
export function dropOwner(connection: Connection, owner: string): Promise<void> {
  return remember(connection, (known) => ({
    ...known,
    owners: known.owners.filter((did) => did !== owner || known.homes?.includes(did)),
  }))
}

function keyFor(did: string): string {
  return `pear cliques ${did}`
}

function rostersKey(did: string): string {
  return `pear members ${did}`
}

function parse(text?: string | null): Remembered {
  try {
    const known = JSON.parse(text ?? '')
    if (Array.isArray(known.owners)) return known
  } catch {
    // Nothing is stored, or it is damaged.
  }
  return { owners: [] }
}

function memoryOf(connection: Connection): Memory {
  if (!memories.has(connection))
    memories.set(connection, { unsaved: new Map(), texts: new Map(), timesForgotten: 0 })
  return memories.get(connection)!
}

function storageOf(connection: Connection): TextStorage {
  const { storage, store } = connection.options
  const { texts } = memoryOf(connection)
  return (
    storage ??
    browserStorage() ??
    (store?.commit && textStorageIn(store)) ?? {
      getItem: (key) => texts.get(key) ?? null,
      setItem: (key, text) => texts.set(key, text),
      removeItem: (key) => texts.delete(key),
    }
  )
}

function browserStorage(): TextStorage | undefined {
  try {
    return globalThis.document && localStorage
  } catch {
    // The person has blocked it.
    return undefined
  }
}
