import { randomBytes } from 'node:crypto'
import { network } from '../../../codegen/index.js'
import { chunkedBySize } from '../util/async.js'
import { outputOf } from './answers.js'
import { CALL_TIMEOUT_MS, type RemoteHosts } from './remote-hosts.js'

/** Something on another host that requests here wait for. A hint is spent once it has come. */
export interface Watched {
  id: string
  /** What the other host needs in order to watch it. Made when it is sent, since it holds a token. */
  describe(): Promise<object>
  /** About how long that is as JSON. */
  bytes: number
  onHint(): void
  onRefusal(): void
}

const { watchFeeds } = network.habitat.internal

const WAIT_MS = 25_000
// Readers who were woken together come back together, and one call takes them all.
const DEBOUNCE_MS = 20
const SHORTEST_GAP_MS = 100
const GAP_AFTER_FAILURE_MS = 3000
const ADDED_PER_CALL = { count: 100, bytes: 600_000 }
const MOST_WATCHED = 10_000

/** The one long poll to a host, for all that is watched there. */
export class Watch {
  readonly #secret = randomBytes(18).toString('base64url')
  readonly #items = new Map<string, Watched>()
  readonly #unsent = new Set<Watched>()
  readonly #calls = new Set<AbortController>()
  #timer?: NodeJS.Timeout
  #notBefore = 0

  constructor(
    private readonly hosts: RemoteHosts,
    private readonly origin: string,
  ) {}

  add(item: Watched): void {
    if (this.#items.size >= MOST_WATCHED) return item.onRefusal()
    this.#items.set(item.id, item)
    this.#unsent.add(item)
    this.#schedule()
  }

  /** No request is needed: the next long poll leaves it out. */
  remove(id: string): Watched | undefined {
    const item = this.#items.get(id)
    this.#items.delete(id)
    if (item) this.#unsent.delete(item)
    return item
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#items.clear()
    for (const call of this.#calls) call.abort()
  }

  #schedule(): void {
    const delay = Math.max(DEBOUNCE_MS, this.#notBefore - Date.now())
    this.#timer ??= setTimeout(() => void this.#call(), delay).unref()
  }

  async #call(): Promise<void> {
    this.#timer = undefined
    if (this.#items.size === 0) return
    this.#notBefore = Date.now() + SHORTEST_GAP_MS
    // The new call ends the one before, if both reach the same process. Hanging up would cost a connection.
    for (const earlier of [...this.#calls].slice(0, -1)) earlier.abort()
    const call = new AbortController()
    this.#calls.add(call)
    const start = Date.now()
    let hasNews = false
    try {
      hasNews = await this.#exchange(call.signal)
    } catch {
      // Each reader pulls, and so finds out whether the host is down.
      if (!call.signal.aborted) for (const id of this.#items.keys()) this.remove(id)!.onHint()
    }
    const isLatest = [...this.#calls].at(-1) === call
    this.#calls.delete(call)
    if (call.signal.aborted) return
    // A host that fails, or answers at once with nothing, must not set this spinning.
    if (isLatest && !hasNews) this.#notBefore = start + GAP_AFTER_FAILURE_MS
    if (isLatest || this.#unsent.size > 0) this.#schedule()
  }

  /** Resolves to whether anything was learnt or is left to send. */
  async #exchange(signal: AbortSignal): Promise<boolean> {
    const { count, bytes } = ADDED_PER_CALL
    const [sent = []] = chunkedBySize([...this.#unsent], count, bytes, (item) => item.bytes)
    for (const item of sent) this.#unsent.delete(item)
    const isComplete = this.#unsent.size === 0
    const ids = [...this.#items.values()]
      .filter((item) => !this.#unsent.has(item))
      .map(({ id }) => id)
    const described = await Promise.all(
      sent.map((item) =>
        item.describe().then(
          (fields) => ({ ...fields, id: item.id }),
          () => [],
        ),
      ),
    )
    const waitMs = isComplete ? WAIT_MS : 0
    const response = await this.hosts.sendToHost(watchFeeds.$nsid, {
      origin: this.origin,
      body: { watch: this.#secret, ids, added: described.flat(), waitMs },
      timeoutMs: CALL_TIMEOUT_MS + waitMs,
      isLongPoll: true,
      signal,
    })
    const { changed, unknown, refused } = outputOf(watchFeeds.main, response)
    for (const id of changed) this.remove(id)?.onHint()
    for (const id of refused) this.remove(id)?.onRefusal()
    for (const item of unknown.flatMap((id) => this.#items.get(id) ?? [])) {
      if (sent.includes(item)) this.remove(item.id)!.onRefusal()
      else this.#unsent.add(item)
    }
    return !isComplete || changed.length + unknown.length + refused.length > 0
  }
}
