import type { Transport } from './transport.js'
import type { Clique } from './types.js'

/** `localStorage` fits, and so does React Native's `AsyncStorage`. */
export interface TextStorage {
  getItem(key: string): string | null | Promise<string | null>
  setItem(key: string, value: string): unknown
  removeItem(key: string): unknown
}

export interface Remembered {
  /** Whose cliques the user has joined. A PDS without Pear cannot tell. */
  owners: string[]
  /** As last seen, for when there is no network. */
  cliques?: Clique[]
}

/** What the client keeps on the device about the user's cliques. */
export class Memory {
  readonly listeners = new Set<() => void>()
  /** Stands in for storage that is missing or failing. */
  readonly #unsaved = new Map<string, string>()
  #turn: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly transport: Transport,
    private readonly storage?: TextStorage,
  ) {}

  async read(): Promise<Remembered> {
    const key = this.#key()
    try {
      const known = JSON.parse(
        this.#unsaved.get(key) ?? (await this.#storage()?.getItem(key)) ?? '',
      )
      if (Array.isArray(known.owners)) return known
    } catch {
      // Nothing is stored, or it cannot be read.
    }
    return { owners: [] }
  }

  update(change: (known: Remembered) => Remembered | undefined): Promise<void> {
    const updated = this.#turn.then(async () => {
      const key = this.#key()
      const known = await this.read()
      const next = change(known)
      const text = JSON.stringify(next ?? null)
      if (text === JSON.stringify(known)) return
      try {
        await (next ? this.#storage()!.setItem(key, text) : this.#storage()!.removeItem(key))
        this.#unsaved.delete(key)
      } catch {
        this.#unsaved.set(key, text)
      }
      if (`${next?.owners}` !== `${known.owners}`) this.announce()
    })
    this.#turn = updated.catch(() => undefined)
    return updated
  }

  addOwner(owner: string): Promise<void> {
    return this.update((known) =>
      owner === this.transport.did
        ? known
        : { ...known, owners: [...new Set([...known.owners, owner])] },
    )
  }

  dropOwner(owner: string): Promise<void> {
    return this.update((known) => ({
      ...known,
      owners: known.owners.filter((did) => did !== owner),
    }))
  }

  /** Tells followers that the user's cliques have changed. */
  announce(): void {
    for (const listener of this.listeners) listener()
  }

  #key(): string {
    return `pear cliques ${this.transport.did}`
  }

  #storage(): TextStorage | undefined {
    return this.storage ?? (globalThis.document && localStorage)
  }
}
