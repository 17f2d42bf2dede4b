import { hash } from 'node:crypto'
import pg from 'pg'
import type { Batch, Database, Reader, WriteOptions, Writer } from '../sql/database.js'
import { hashTopic } from '../sql/signals.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { TABLES } from '../sql/tables.js'
import { POSTGRES } from './dialect.js'
import { Session } from './session.js'
import { PostgresSignals } from './signals.js'

const POOL_SIZE = 10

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

  private constructor(
    url: string,
    private readonly schema: string,
  ) {
    const config = { connectionString: url, connectionTimeoutMillis: 5000, keepAlive: true }
    this.#readers = createPool(config, schema)
    this.#writers = createPool(config, schema)
    this.#pooled = new Session(this.#readers).reader
    this.signals = new PostgresSignals(config, schema)
  }

  /** `schema` must be a plain identifier. */
  static async open(url: string, schema: string): Promise<PostgresDatabase> {
    const db = new PostgresDatabase(url, schema)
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
    const begin = 'begin isolation level repeatable read read only'
    return transaction(this.#readers, begin, (session) => read(session.reader))
  }

  async write<T>(change: (tx: Writer) => Promise<T>, options?: WriteOptions): Promise<T> {
    const topics = new Set<string>()
    const relaxed = options?.durable === false ? '; set local synchronous_commit = off' : ''
    const begin = `begin isolation level read committed${relaxed}`
    const work = (session: Session): Promise<T> =>
      change({
        ...session.reader,
        run: async (statement, args) => (await session.execute(statement, args)).rowCount ?? 0,
        post: async (statement, args, ifChanged) => session.post(statement, args, ifChanged),
        gather: async (batch, args, ifAnyChanged) =>
          session.gather(batch as Batch<object>, args, ifAnyChanged),
        find: (lookup, key) => session.find(lookup, key),
        lock: async (name) => this.#lock(session, name),
        lockIfFree: (names) => this.#lockIfFree(session, names),
        signal: (topic) => void topics.add(topic),
      })
    const result = await transaction(this.#writers, begin, work, options?.isSlow)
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
    for (const table of isAsked ? Object.keys(TABLES) : [])
      await new Session(this.#writers, true).query({ text: `vacuum (full, analyze) "${table}"` })
  }

  async close(): Promise<void> {
    await Promise.all([this.signals.stop(), this.#readers.end(), this.#writers.end()])
  }

  /** The statements after it wait on the server. */
  #lock(session: Session, name: string): void {
    session.postQuery({
      name: 'lock',
      text: 'select pg_advisory_xact_lock($1)',
      values: [this.#lockKey(name)],
    })
  }

  async #lockIfFree(session: Session, names: string[]): Promise<string[]> {
    const { rows } = await session.query({
      name: 'lock_if_free',
      text: 'select pg_try_advisory_xact_lock(key) as is_free from unnest(cast($1 as bigint[])) key',
      values: [`{${names.map((name) => this.#lockKey(name))}}`],
    })
    return names.filter((_, index) => rows[index].is_free)
  }

  #lockKey(name: string): bigint {
    return hash('sha256', `${this.schema} ${name}`, 'buffer').readBigInt64BE()
  }
}

function createPool(config: pg.ClientConfig, schema: string): pg.Pool {
  const pool = new pg.Pool({
    ...config,
    types,
    pipeline: true,
    max: POOL_SIZE,
    query_timeout: 30_000,
    // The schema comes first, because `record` is also a built-in type.
    // Every statement is written for an index. These keep thin statistics from choosing otherwise.
    onConnect: (client) =>
      client.query(`set search_path = "${schema}", pg_catalog; set jit = off; set enable_seqscan = off;
        set enable_bitmapscan = off; set enable_hashjoin = off; set enable_mergejoin = off;
        set join_collapse_limit = 1; set plan_cache_mode = force_generic_plan`),
  })
  // A lost connection fails its query, if it has one. Unheard, the event would end the process.
  pool.on('error', () => undefined)
  pool.on('connect', (client) => client.on('error', () => undefined))
  return pool
}

async function transaction<T>(
  pool: pg.Pool,
  begin: string,
  work: (session: Session) => Promise<T>,
  isSlow = false,
): Promise<T> {
  const client = await pool.connect().catch((error) => Promise.reject(storeError(error)))
  const session = new Session(client, isSlow)
  let isBroken = false
  try {
    session.postQuery({ text: begin })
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
