import { createHash } from 'node:crypto'
import pg from 'pg'
import type { Database, Reader, WriteOptions, Writer } from '../sql/database.js'
import { hashTopic } from '../sql/signals.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { TABLES } from '../sql/tables.js'
import { POSTGRES } from './dialect.js'
import { PostgresSignals } from './signals.js'

const POOL_SIZE = 10

// Every bigint here is a safe integer.
const types: pg.CustomTypesConfig = {
  getTypeParser: (oid, format) =>
    oid === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(oid, format),
}

export class PostgresDatabase implements Database {
  readonly dialect = POSTGRES
  readonly signals: PostgresSignals
  // Two pools, so that writers queued on one owner's lock cannot starve the readers.
  readonly #readers: pg.Pool
  readonly #writers: pg.Pool

  private constructor(
    url: string,
    private readonly schema: string,
  ) {
    const config = { connectionString: url, connectionTimeoutMillis: 5000, keepAlive: true }
    this.#readers = createPool(config, schema)
    this.#writers = createPool(config, schema)
    this.signals = new PostgresSignals(config, schema)
  }

  /** `schema` must be a plain identifier. */
  static async open(url: string, schema: string): Promise<PostgresDatabase> {
    const db = new PostgresDatabase(url, schema)
    try {
      await transaction(db.#writers, 'begin', async (client) => {
        await db.#lock(client, 'schema')
        const text = 'select from pg_namespace where nspname = $1'
        // Asking first spares the role a privilege when the schema has been made for it.
        const found = await query(client, { text, values: [schema] })
        if (!found.rowCount) await query(client, { text: `create schema "${schema}"` })
      })
      await db.signals.start()
    } catch (error) {
      await db.close()
      throw error
    }
    return db
  }

  all<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R[]> {
    return readerOn(this.#readers).all(statement, args)
  }

  first<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R | undefined> {
    return readerOn(this.#readers).first(statement, args)
  }

  snapshot<T>(read: (tx: Reader) => Promise<T>): Promise<T> {
    const begin = 'begin isolation level repeatable read read only'
    return transaction(this.#readers, begin, (client) => read(readerOn(client)))
  }

  async write<T>(change: (tx: Writer) => Promise<T>, options?: WriteOptions): Promise<T> {
    const topics = new Set<string>()
    const relaxed = options?.durable === false ? '; set local synchronous_commit = off' : ''
    const begin = `begin isolation level read committed${relaxed}`
    const result = await transaction(this.#writers, begin, (client) =>
      change({
        ...readerOn(client),
        run: async (statement, args) => (await execute(client, statement, args)).rowCount ?? 0,
        lock: (name) => this.#lock(client, name),
        signal: (topic) => void topics.add(hashTopic(topic)),
      }),
    )
    this.signals.broadcast([...topics])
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
    for (const table of isAsked ? Object.keys(TABLES) : []) {
      const rewrite = { text: `vacuum (full, analyze) "${table}"`, query_timeout: 86_400_000 }
      await query(this.#writers, rewrite)
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.signals.stop(), this.#readers.end(), this.#writers.end()])
  }

  async #lock(client: pg.PoolClient, name: string): Promise<void> {
    const key = createHash('sha256').update(`${this.schema} ${name}`).digest().readBigInt64BE()
    await query(client, { name: 'lock', text: 'select pg_advisory_xact_lock($1)', values: [key] })
  }
}

function createPool(config: pg.ClientConfig, schema: string): pg.Pool {
  const pool = new pg.Pool({
    ...config,
    types,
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
  work: (client: pg.PoolClient) => Promise<T>,
): Promise<T> {
  const client = await pool.connect().catch(rethrow)
  let isBroken = false
  try {
    await query(client, { text: begin })
    const result = await work(client)
    await query(client, { text: 'commit' })
    return result
  } catch (error) {
    await client.query('rollback').catch(() => (isBroken = true))
    throw error
  } finally {
    client.release(isBroken)
  }
}

type Queryable = pg.Pool | pg.PoolClient

function readerOn(client: Queryable): Reader {
  // The driver's result lives until a full garbage collection, so the rows are taken out of it.
  const all: Reader['all'] = async (statement, args) =>
    (await execute(client, statement, args)).rows.splice(0)
  return { all, first: async (statement, args) => (await all(statement, args))[0] }
}

function execute<P extends object>(
  client: Queryable,
  statement: Statement<P, unknown>,
  args: P,
): Promise<pg.QueryResult> {
  const { name, text, bind } = statement.compile(POSTGRES)
  return query(client, { name, text, values: bind(args) as unknown[] })
}

function query(client: Queryable, config: pg.QueryConfig): Promise<pg.QueryResult> {
  return client.query(config).catch(rethrow)
}

function rethrow(error: unknown): never {
  throw storeError(error)
}
