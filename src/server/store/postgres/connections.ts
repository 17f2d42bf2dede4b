import pg from 'pg'

/** What the server enforces, in milliseconds. docs/postgresql.md states them. */
export const TIMEOUTS = {
  /** A holder of a lock that sends nothing for this long is taken for dead. */
  holder: 15_000,
  /** Longer than `holder`, so that a write outlasts a dead holder. */
  lockWait: 20_000,
  statement: 30_000,
  /** For a transaction with no owner's lock. A copy leaves one idle while it reads the other store. */
  idle: 3_600_000,
}
export type Timeouts = typeof TIMEOUTS

// The system's defaults take two hours to notice that a client's machine is gone.
const KEEPALIVES = `set tcp_keepalives_idle = 10; set tcp_keepalives_interval = 5;
  set tcp_keepalives_count = 4; set tcp_user_timeout = 30000`

const CONNECT_MS = 5000
const PROBE_ROUNDS = 8

/** Opens connections to one URL, and lets none be used that leads to a standby or is shared. */
export class Connections {
  readonly config: pg.ClientConfig
  readonly #admitted = new Set<pg.Client>()
  #probing?: Promise<void>

  constructor(url: string) {
    this.config = { connectionString: url, connectionTimeoutMillis: CONNECT_MS, keepAlive: true }
  }

  async open(): Promise<pg.Client> {
    const client = await this.#connect()
    try {
      await this.admit(client)
    } catch (error) {
      await client.end()
      throw error
    }
    return client
  }

  /** Must come before anything that changes the session: a shared one would keep the change. */
  async admit(client: pg.Client): Promise<void> {
    // A lost connection fails its query, if it has one. Unheard, the event would end the process.
    client.on('error', () => undefined).once('end', () => this.#admitted.delete(client))
    // With no connection left, the URL may lead to another pooler than before.
    if (this.#admitted.size === 0)
      await (this.#probing ??= this.#probe(client).finally(() => (this.#probing = undefined)))
    const { is_standby } = await ask(client, 'select pg_is_in_recovery() as is_standby')
    if (is_standby) {
      throw new Error(
        'The server is a standby, which may still honour revoked grants. Name the primary',
      )
    }
    await ask(client, KEEPALIVES)
    this.#admitted.add(client)
  }

  /**
   * No query tells a pooler's mode, so two clients ask in turn which backend serves them. In session
   * mode each keeps its own. Otherwise they meet on one, or one of them moves. Each asks twice in a
   * row, because a pooler that rotates two backends would give each the same one every time.
   */
  async #probe(client: pg.Client): Promise<void> {
    const own = await backendOf(client)
    // Only the server itself greets a client with the backend's real number.
    if (own === (client as pg.Client & { processID?: number }).processID) return
    const other = await this.#connect()
    try {
      const others = await backendOf(other)
      let isShared = own === others
      for (let round = 0; round < PROBE_ROUNDS && !isShared; round++) {
        for (const asker of [client, client, other, other])
          isShared ||= (await backendOf(asker)) !== (asker === client ? own : others)
      }
      if (isShared) {
        throw new Error(
          "A pooler shares the server's connections between clients, as in transaction or statement mode. Use session mode, or the server's own address",
        )
      }
    } finally {
      await other.end()
    }
  }

  async #connect(): Promise<pg.Client> {
    const client = new pg.Client(this.config).on('error', () => undefined)
    await client.connect().catch((error) => client.end().then(() => Promise.reject(error)))
    return client
  }
}

async function backendOf(client: pg.Client): Promise<number> {
  return (await ask(client, 'select pg_backend_pid() as pid')).pid
}

/** A pooler with no backend to spare accepts a client, and then keeps its first query waiting. */
async function ask(client: pg.Client, text: string): Promise<pg.QueryResultRow> {
  const query = { text, query_timeout: CONNECT_MS }
  try {
    return (await client.query(query)).rows?.[0]
  } catch (error) {
    if ((error as Error).message !== 'Query read timeout') throw error
    throw new Error(
      "A new connection got no answer. A pooler's pool must have room for PEAR_DATABASE_CONNECTIONS",
    )
  }
}
