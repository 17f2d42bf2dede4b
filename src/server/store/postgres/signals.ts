import type pg from 'pg'
import { chunkedBySize } from '../../util/async.js'
import { Signals } from '../sql/signals.js'
import { Connections } from './connections.js'

const RECONNECT_MS = 500
// A NOTIFY payload must stay under 8,000 bytes.
const NOTIFY_BYTES = 7500

/** Carries signals between processes with LISTEN and NOTIFY, on a connection of its own. */
export class PostgresSignals extends Signals {
  readonly #unsent = new Set<string>()
  #client?: pg.Client
  #isSending = false
  #isStopped = false

  constructor(
    private readonly connections: Connections,
    private readonly channel: string,
  ) {
    super()
  }

  /** Whether any process has this store open. Each holds a shared lock for as long as it listens. */
  static async hasListeners(url: string, channel: string): Promise<boolean> {
    const client = await new Connections(url).open()
    try {
      const { rows } = await client.query(
        'select pg_try_advisory_xact_lock(1, hashtext($1)) as is_free',
        [channel],
      )
      return !rows[0].is_free
    } finally {
      await client.end()
    }
  }

  async start(): Promise<void> {
    const client = await this.connections.open()
    try {
      await client.query(`listen "${this.channel}"`)
      await client.query('select pg_advisory_lock_shared(1, hashtext($1))', [this.channel])
      const [{ pid }] = (await client.query('select pg_backend_pid() as pid')).rows
      client.on('notification', ({ processId, payload = '' }) => {
        if (processId !== pid) this.publish(payload.split(','))
      })
    } catch (error) {
      await client.end()
      throw error
    }
    if (this.#isStopped) return client.end()
    client.on('end', () => this.#reconnect())
    this.#client = client
    this.wakeAll()
    void this.#send()
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await this.#client?.end()
  }

  /** Called after the commit: a NOTIFY inside it would make all commits queue on one lock. */
  broadcast(hashedTopics: string[]): void {
    this.publish(hashedTopics)
    this.sendToOthers(hashedTopics)
  }

  protected sendToOthers(topics: string[]): void {
    for (const topic of topics) this.#unsent.add(topic)
    void this.#send()
  }

  async #send(): Promise<void> {
    if (this.#isSending) return
    this.#isSending = true
    while (this.#client && this.#unsent.size > 0) {
      const client = this.#client
      const batches = chunkedBySize(
        [...this.#unsent],
        Infinity,
        NOTIFY_BYTES,
        ({ length }) => length + 1,
      )
      this.#unsent.clear()
      for (const topics of batches) {
        // A lost signal only delays an answer until the waiter's time is up.
        const values = [this.channel, topics.join()]
        await client
          .query({ name: 'notify', text: 'select pg_notify($1, $2)', values })
          .catch(() => undefined)
      }
    }
    this.#isSending = false
  }

  #reconnect(): void {
    this.#client = undefined
    if (this.#isStopped) return
    setTimeout(() => this.start().catch(() => this.#reconnect()), RECONNECT_MS).unref()
  }
}
