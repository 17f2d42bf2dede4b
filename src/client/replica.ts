import { compareListed, positionOfUri } from '../protocol/list-order.js'
import { isPearError } from './errors.js'
import type { Change, ChangePage, ChangesParams, PrivateRecord } from './types.js'

export interface ReplicaState {
  records: PrivateRecord[]
  cursor?: string
}

/** Keeps a replica between visits. `name` is unique to the account, collection and subjects. */
export interface ReplicaStore {
  load(name: string): Promise<ReplicaState>
  /** Saves the changes and the new cursor together, and only if the stored cursor is `from`. */
  save(name: string, changes: Change[], cursor: { from?: string; to?: string }): Promise<void>
}

export interface ReplicaOptions {
  subjects?: string[]
  /** By default the copy is in memory only. */
  store?: ReplicaStore
  /** Changes per request. */
  limit?: number
}

/** `offline` replicas keep their copy, and keep trying. */
export type ReplicaStatus = 'loading' | 'syncing' | 'live' | 'offline' | 'stopped'

type ListChanges = (params: ChangesParams, signal: AbortSignal) => Promise<ChangePage>

const WAIT_MS = 25_000
const BACKOFF_MS = { first: 500, longest: 8000 }
const SHORTEST_IDLE_POLL_MS = 1000

export class Replica {
  status: ReplicaStatus = 'loading'
  /** Why the last request failed, while the replica is offline. */
  error?: unknown
  /** Owners whose hosts are not answering. What is held of them stays, and may be out of date. */
  unreachable: string[] = []

  readonly #records = new Map<string, PrivateRecord>()
  readonly #listeners = new Set<(changes: Change[]) => void>()
  readonly #name: string
  #awaitingSync: { resolve(): void; reject(error: unknown): void }[] = []
  #interrupt = new AbortController()
  #cursor?: string

  constructor(
    private readonly listChanges: ListChanges,
    did: string,
    private readonly collection: string,
    private readonly options: ReplicaOptions,
  ) {
    this.#name = [did, collection, ...(options.subjects ?? ['*'])].join(' ')
    void this.#run()
  }

  get(uri: string): PrivateRecord | undefined {
    return this.#records.get(uri)
  }

  /** In the order of listRecords. */
  list(): PrivateRecord[] {
    return [...this.#records.values()]
      .map((record) => ({ record, position: positionOfUri(record) }))
      .sort((a, b) => compareListed(a.position, b.position))
      .map(({ record }) => record)
  }

  /** Tells of each batch of changes, and with an empty one of each new status. Returns a way to stop. */
  subscribe(listener: (changes: Change[]) => void): () => void {
    this.#listeners.add(listener)
    return () => void this.#listeners.delete(listener)
  }

  /** Resolves once the copy has everything from before this call. Rejects if a request fails. */
  sync(): Promise<void> {
    if (this.status === 'stopped') return Promise.reject(new Error('The replica is stopped'))
    this.#interrupt.abort()
    return new Promise((resolve, reject) => this.#awaitingSync.push({ resolve, reject }))
  }

  stop(): void {
    this.status = 'stopped'
    this.#interrupt.abort()
    for (const { reject } of this.#awaitingSync.splice(0))
      reject(new Error('The replica is stopped'))
  }

  async #run(): Promise<void> {
    const stored = await this.options.store?.load(this.#name).catch(() => undefined)
    for (const record of stored?.records ?? []) this.#records.set(record.uri, record)
    this.#cursor = stored?.cursor
    this.#announce('syncing', [])
    for (let failures = 0; this.status !== 'stopped';) {
      const { signal } = (this.#interrupt = new AbortController())
      try {
        await this.#poll(signal)
        failures = 0
      } catch (error) {
        if (signal.aborted) continue
        this.error = error
        this.#announce('offline', [])
        for (const { reject } of this.#awaitingSync.splice(0)) reject(error)
        const backoff = Math.min(BACKOFF_MS.first * 2 ** failures++, BACKOFF_MS.longest)
        const asked = isPearError(error, 'RateLimitExceeded')
          ? 1000 * (error.retryAfterSeconds ?? 0)
          : 0
        await pause(Math.max(asked, backoff * (0.5 + Math.random() / 2)), signal)
      }
    }
  }

  async #poll(signal: AbortSignal): Promise<void> {
    const { subjects, limit = 500 } = this.options
    const waitMs = this.status === 'live' && this.#awaitingSync.length === 0 ? WAIT_MS : 0
    const params = { collection: this.collection, subjects, limit, waitMs, cursor: this.#cursor }
    const start = Date.now()
    // A connection can die without a word, as when a phone changes networks.
    const giveUp = AbortSignal.any([signal, AbortSignal.timeout(waitMs + 30_000)])
    const page: Partial<ChangePage> = await this.listChanges(params, giveUp).catch((error) => {
      if (!isPearError(error, 'InvalidCursor') || params.cursor === undefined) throw error
      const owners = new Set(
        [...this.#records.values()].map((record) => positionOfUri(record).owner),
      )
      return { changes: [...owners].map((did) => ({ action: 'reset', did })), hasMore: true }
    })
    const { changes = [], cursor, hasMore, unreachable = [] } = page
    // A store that fails or that another tab has moved on stays as it was, which is still consistent.
    await this.options.store
      ?.save(this.#name, changes, { from: this.#cursor, to: cursor })
      .catch(() => undefined)
    for (const change of changes) this.#apply(change)
    this.#cursor = cursor
    this.error = undefined
    const isNews = unreachable.join() !== this.unreachable.join()
    this.unreachable = unreachable
    this.#announce(hasMore ? 'syncing' : 'live', changes, isNews)
    if (!hasMore && !signal.aborted)
      for (const { resolve } of this.#awaitingSync.splice(0)) resolve()
    if (waitMs > 0 && changes.length === 0)
      await pause(start + SHORTEST_IDLE_POLL_MS - Date.now(), signal)
  }

  #apply({ action, did, uri = '', cid = '', value = {} }: Change): void {
    if (action === 'put') this.#records.set(uri, { uri, cid, value })
    else if (action === 'remove') this.#records.delete(uri)
    else
      for (const held of this.#records.keys())
        if (held.startsWith(`habitat://${did}/`)) this.#records.delete(held)
  }

  #announce(status: ReplicaStatus, changes: Change[], isNews = false): void {
    if (this.status === 'stopped' || (status === this.status && changes.length === 0 && !isNews))
      return
    this.status = status
    // Each in a task of its own, so that a listener that throws stops neither the others nor the replica.
    for (const listener of this.#listeners) queueMicrotask(() => listener(changes))
  }
}

function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted || ms <= 0) return resolve()
    const timer = setTimeout(resolve, ms)
    signal.addEventListener('abort', () => resolve(clearTimeout(timer)))
  })
}
