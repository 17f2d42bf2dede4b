import type { DocumentCache } from '../engine/document-cache.js'
import { CACHE_AFTER_MS } from '../tuning.js'
import type { Log } from './log.js'

/** After this many updates, the rows are merged. */
const MOST_ROWS = 500

/** Keeps what the host has of one document on the device, in few commits and few rows. */
export class DeviceCopy {
  readonly #unsaved: Uint8Array[] = []
  readonly #letGo: () => void
  #rows = 0
  #timer?: ReturnType<typeof setTimeout>

  constructor(
    private readonly cache: DocumentCache,
    private readonly uri: string,
    private readonly feed: string,
  ) {
    this.#letGo = cache.hold(uri)
  }

  load(): Promise<Uint8Array[]> {
    return this.cache.load(this.uri)
  }

  /** `log` has these too. */
  add(updates: Uint8Array[], log: Log): void {
    if ((this.#rows += updates.length) > MOST_ROWS) return void this.replace(log, true)
    for (const update of updates) this.#unsaved.push(update)
    if (updates.length > 0) this.#timer ??= setTimeout(() => this.#save(), CACHE_AFTER_MS)
  }

  /** With `keepsOthers`, the stored updates that the log lacks stay: another tab may have read further. */
  replace(log: Log, keepsOthers: boolean): Promise<void> {
    this.#rows = this.#unsaved.length = 0
    return this.cache.replace(this.uri, this.feed, (stored) => {
      const isContained = log.contains()
      return [log.state(), ...(keepsOthers ? stored.filter((one) => !isContained(one)) : [])]
    })
  }

  drop(): void {
    this.#unsaved.length = 0
    void this.cache.drop(this.uri)
  }

  close(): void {
    this.#save()
    this.#letGo()
  }

  #save(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (this.#unsaved.length > 0) void this.cache.add(this.uri, this.#unsaved.splice(0))
  }
}
