/** Svelte's store contract: `run` gets the value at once, and again after each change. */
export interface Readable<T> {
  subscribe(run: (value: T) => void): () => void
}

interface Source {
  subscribe(listener: () => void): () => void
}

/**
 * Makes a store for Svelte, or for anything that takes one, from a client, a replica or a follower.
 *
 * @example
 * const list = readable(items, () => items.list({ sort: 'name' }))
 * const cliques = readable(pear.followCliques(), ({ current }) => current)
 */
export function readable<S extends Source, T>(source: S, read: (source: S) => T): Readable<T> {
  return {
    subscribe(run) {
      // First, so that a read which throws leaves no listener behind.
      let last = read(source)
      const stop = source.subscribe(() => {
        const value = read(source)
        if (value !== last) run((last = value))
      })
      run((last = read(source)))
      return stop
    },
  }
}
