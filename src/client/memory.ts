// What the client keeps on the device about the user's cliques.
import { announce, type Connection, type TextStorage, userOf } from './connection.js'
import type { Clique } from './types.js'

export interface Remembered {
  /** Whose cliques the user has joined. A PDS without Pear cannot tell. */
  owners: string[]
  /** As last seen, for when there is no network. */
  cliques?: Clique[]
}

export async function recall(connection: Connection): Promise<Remembered> {
  const key = keyFor(connection)
  try {
    const known = JSON.parse(
      connection.unsaved.get(key) ?? (await storageOf(connection).getItem(key)) ?? '',
    )
    if (Array.isArray(known.owners)) return known
  } catch {
    // Nothing is stored, or it cannot be read.
  }
  return { owners: [] }
}

export function remember(
  connection: Connection,
  change: (known: Remembered) => Remembered | undefined,
): Promise<void> {
  return connection.inTurn(async () => {
    const key = keyFor(connection)
    const known = await recall(connection)
    const next = change(known)
    const text = JSON.stringify(next ?? null)
    if (text === JSON.stringify(known)) return
    try {
      const storage = storageOf(connection)
      await (next ? storage.setItem(key, text) : storage.removeItem(key))
      connection.unsaved.delete(key)
    } catch {
      connection.unsaved.set(key, text)
    }
    if (`${next?.owners}` !== `${known.owners}`) announce(connection)
  })
}

export function addOwner(connection: Connection, owner: string): Promise<void> {
  return remember(connection, (known) =>
    owner === userOf(connection)
      ? known
      : { ...known, owners: [...new Set([...known.owners, owner])] },
  )
}

export function dropOwner(connection: Connection, owner: string): Promise<void> {
  return remember(connection, (known) => ({
    ...known,
    owners: known.owners.filter((did) => did !== owner),
  }))
}

function keyFor(connection: Connection): string {
  return `pear cliques ${userOf(connection)}`
}

/** Undefined outside a browser, and its callers catch what that throws. */
function storageOf({ options }: Connection): TextStorage {
  return options.storage ?? (globalThis.document && localStorage)
}
