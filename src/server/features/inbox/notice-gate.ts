import type { Caller } from '../../access/callers/caller.js'
import { TooManyRequests, denied } from '../../errors.js'
import { type Directory, repoNotFound } from '../../peers/directory.js'
import { BoundedMap } from '../../util/bounded-map.js'

const PER_MINUTE = { pair: 60, recipient: 600 }

/** Decides whether to take a notice. Always on, whatever the PDS's settings: anyone with a DID can send one. */
export class NoticeGate {
  readonly #windows = new BoundedMap<string, { start: number; count: number }>(50_000)

  constructor(private readonly directory: Directory) {}

  async admit(caller: Caller, recipient: string): Promise<void> {
    if (caller.onlyOwner !== undefined && caller.onlyOwner !== recipient) throw denied()
    if (!(await this.directory.isDataHere(recipient))) throw repoNotFound()
    this.#count(`${recipient} ${caller.did}`, PER_MINUTE.pair, 'from one sender')
    this.#count(recipient, PER_MINUTE.recipient, 'in all')
  }

  #count(key: string, limit: number, scope: string): void {
    const now = Date.now()
    const known = this.#windows.get(key)
    const window = known && now - known.start < 60_000 ? known : { start: now, count: 0 }
    this.#windows.set(key, window)
    if (++window.count > limit)
      throw new TooManyRequests(
        `An account takes at most ${limit} notifications a minute ${scope}`,
        Math.ceil((window.start + 60_000 - now) / 1000),
      )
  }
}
