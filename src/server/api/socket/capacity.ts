import { TooManyRequests } from '../../errors.js'

type Limit = [name: string, most: number]

const RETRY_AFTER_SECONDS = 10

/** Counts what is open in this process, for each account, each address and in all. */
export class Capacity {
  readonly #counts = new Map<string, number>()

  constructor(private readonly maxSockets: number) {}

  /** Each of these throws a 429 at a limit, and otherwise gives a way to free the place. */
  takeSocket(address?: string): () => void {
    return this.#take('sockets', 1, ['this process', this.maxSockets], forAddress(address, 1000))
  }

  takeAccountSocket(did: string): () => void {
    return this.#take('sockets', 1, [did, 32])
  }

  takeCall(did: string, address?: string): () => void {
    const inAll: Limit = ['this process', Math.max(1000, 5 * this.maxSockets)]
    return this.#take('open calls', 1, inAll, [did, 1000], forAddress(address, 10_000))
  }

  /** For an answer that has yet to leave. The last one that is let in may pass the limit. */
  takeUnsent(did: string, bytes: number): () => void {
    return this.#take('unread bytes', bytes, ['this process', 500_000_000], [did, 50_000_000])
  }

  #take(what: string, amount: number, ...given: (Limit | undefined)[]): () => void {
    const limits = given.filter((limit) => limit !== undefined)
    for (const [name, most] of limits) {
      if ((this.#counts.get(`${what} ${name}`) ?? 0) >= most)
        throw new TooManyRequests(`At most ${most} ${what} for ${name}`, RETRY_AFTER_SECONDS)
    }
    const add = (change: number): void => {
      for (const [name] of limits) {
        const key = `${what} ${name}`
        const count = (this.#counts.get(key) ?? 0) + change
        if (count === 0) this.#counts.delete(key)
        else this.#counts.set(key, count)
      }
    }
    add(amount)
    return () => add(-amount)
  }
}

function forAddress(address: string | undefined, most: number): Limit | undefined {
  return address === undefined ? undefined : [`the address ${address}`, most]
}
