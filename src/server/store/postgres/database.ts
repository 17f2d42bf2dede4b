import { hash } from 'node:crypto'
import pg from 'pg'
import { DEFAULT_CONNECTIONS } from '../../settings.js'
import type { BufferedWrite, Database, Reader, WriteOptions, Writer } from '../sql/database.js'
import { hashTopic } from '../sql/signals.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { TABLES } from '../sql/schema.js'
import { Connections, TIMEOUTS, type Timeouts } from './connections.js'
import { POSTGRES } from './dialect.js'
import { Session } from './session.js'
import { PostgresSignals } from './signals.js'

// The server's own limit comes first. The client's is for a server that has gone silent.
const CLIENT_MARGIN_MS = 5000
const IDLE_LIMIT = 'idle_in_transaction_session_timeout'
const LIMITS = ['statement_timeout', 'lock_timeout', IDLE_LIMIT]

// Every bigint here is a safe integer. JSON is named because the operator's code may have given `pg` another parser.
const PARSERS: Record<number, (text: string) => unknown> = {
  [pg.types.builtins.INT8]: Number,
  [pg.types.builtins.JSON]: JSON.parse,
}
const types: pg.CustomTypesConfig = {
  getTypeParser: (oid, format) => PARSERS[oid] ?? pg.types.getTypeParser(oid, format),
}

export class PostgresDatabase implements Database {
  readonly dialect = POSTGRES
  readonly signals: PostgresSignals
  // Two pools, so that writers queued on one owner's lock cannot starve the readers.
  readonly #readers: pg.Pool
  readonly #writers: pg.Pool
  readonly #pooled: Reader
  // Said again in each transaction, in case a pooler's mode is changed under its open connections.
  readonly #inSchema: string

  private constructor(
    url: string,
    private readonly schema: string,
    most: number,
    private readonly timeouts: Timeouts,
  ) {
    const connections = new Connections(url)
    // One connection listens.
    const writers = Math.floor((most - 1) / 2)
    this.#readers = createPool(connections, schema, most - 1 - writers, timeouts)
    this.#writers = createPool(connections, schema, writers, timeouts)
    this.#pooled = new Session(this.#readers).reader
    this.#inSchema = `set local ${searchPath(schema)}`
    this.signals = new PostgresSignals(connections, schema)
  }

  /** `schema` must be a plain identifier. */
  static async open(
    url: string,
    schema: string,
    connections = DEFAULT_CONNECTIONS,
    timeouts = TIMEOUTS,
  ): Promise<PostgresDatabase> {
    const db = new PostgresDatabase(url, schema, connections, timeouts)
    try {
      await transaction(db.#writers, 'begin', async (session) => {
        db.#lock(session, 'schema')
        const text = 'select from pg_namespace where nspname = $1'
        // Asking first spares the role a privilege when the schema has been made for it.
        const found = await session.query({ text, values: [schema] })
        if (!found.rowCount) await session.query({ text: `create schema "${schema}"` })
      })
      await db.signals.start()
    } catch (error) {
      await db.close()
      throw error
    }
    return db
  }

  all<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R[]> {
    return this.#pooled.all(statement, args)
  }

  first<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R | undefined> {
    return this.#pooled.first(statement, args)
  }

  snapshot<T>(read: (tx: Reader) => Promise<T>): Promise<T> {
    const begin = `begin isolation level repeatable read read only; ${this.#inSchema}`
    return transaction(this.#readers, begin, (session) => read(session.reader))
  }

  async write<T>(change: (tx: Writer) => Promise<T>, options?: WriteOptions): Promise<T> {
    const topics = new Set<string>()
    const begin = ['begin isolation level read committed', this.#inSchema]
    if (options?.durable === false) begin.push('set local synchronous_commit = off')
    if (options?.isSlow) begin.push(...LIMITS.map((limit) => `set local ${limit} = 0`))
    const work = (session: Session): Promise<T> =>
      change({
        ...session.reader,
        run: async (statement, args) => (await session.execute(statement, args)).rowCount ?? 0,
        pipeline: async (statement, args, ifChanged) =>
          session.pipeline(statement, args, ifChanged),
        buffer: async (batch, args, ifAnyChanged) =>
          session.buffer(batch as BufferedWrite<object>, args, ifAnyChanged),
        find: (lookup, key) => session.find(lookup, key),
        lock: async (name) => this.#lock(session, name),
        signal: (topic) => void topics.add(topic),
      })
    const result = await transaction(this.#writers, begin.join('; '), work, options?.isSlow)
    this.signals.broadcast([...topics].map(hashTopic))
    return result
  }

  async findDamage(): Promise<string[]> {
    return []
  }

  async needsScrub(): Promise<boolean> {
    return false
  }

  // Unless asked, dead rows are the server's to recycle. Its log always is; see docs/security.md.
  async scrub(isAsked = false): Promise<void> {
    if (!isAsked) return
    const client = await connect(this.#writers)
    try {
      // A vacuum cannot run in a transaction, so the limits are lifted for the session, which then ends.
      const session = new Session(client, true)
      await session.query({ text: LIMITS.map((limit) => `set ${limit} = 0`).join('; ') })
      for (const table of Object.keys(TABLES))
        await session.query({ text: `vacuum (full, analyze) "${table}"` })
    } finally {
      client.release(true)
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.signals.stop(), this.#readers.end(), this.#writers.end()])
  }

  /** The statements after it wait on the server. */
  #lock(session: Session, name: string): void {
    session.pipelineQuery({
      name: 'lock',
      text: `select pg_advisory_xact_lock($1), set_config('${IDLE_LIMIT}', $2, true)`,
      values: [this.#lockKey(name), this.#holderLimit(session)],
    })
  }

  #holderLimit({ isSlow }: Session): number {
    return isSlow ? 0 : this.timeouts.holder
  }

  #lockKey(name: string): bigint {
    return hash('sha256', `${this.schema} ${name}`, 'buffer').readBigInt64BE()
  }
}

// The schema comes first, because `record` is also a built-in type.
function searchPath(schema: string): string {
  return `search_path = "${schema}", pg_catalog`
}

function createPool(
  connections: Connections,
  schema: string,
  max: number,
  { statement, lockWait, idle }: Timeouts,
): pg.Pool {
  const pool = new pg.Pool({
    ...connections.config,
    types,
    pipeline: true,
    max,
    query_timeout: statement + CLIENT_MARGIN_MS,
    async onConnect(client) {
      await connections.admit(client as pg.Client)
      // Every statement is written for an index. The planner's settings keep thin statistics from choosing otherwise.
      await client.query(`set ${searchPath(schema)};
        set statement_timeout = ${statement}; set lock_timeout = ${lockWait}; set ${IDLE_LIMIT} = ${idle};
        set jit = off; set enable_seqscan = off;
        set enable_bitmapscan = off; set enable_hashjoin = off; set enable_mergejoin = off;
        set join_collapse_limit = 1; set plan_cache_mode = force_generic_plan`)
    },
  })
  // An idle connection that is lost is reported here. Unheard, the event would end the process.
  return pool.on('error', () => undefined)
}

function connect(pool: pg.Pool): Promise<pg.PoolClient> {
  return pool.connect().catch((error) => Promise.reject(storeError(error)))
}

async function transaction<T>(
  pool: pg.Pool,
  begin: string,
  work: (session: Session) => Promise<T>,
  isSlow = false,
): Promise<T> {
  const client = await connect(pool)
  const session = new Session(client, isSlow)
  let isBroken = false
  try {
    session.pipelineQuery({ text: begin })
    const result = await work(session)
    session.flush()
    // After a failure that was caught, the server answers a commit by rolling back.
    const { command } = await session.query({ text: 'commit' })
    if (command !== 'COMMIT') throw storeError(new Error('The transaction was rolled back'))
    return result
  } catch (error) {
    await client.query('rollback').catch(() => (isBroken = true))
    throw error
  } finally {
    client.release(isBroken)
  }
}
