import type { Batch, Reader } from '../sql/database.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { POSTGRES } from './dialect.js'

import type pg from 'pg'

const MOST_GATHERED = 100

/** One connection's statements, sent without waiting for the answers to those before. */
export class Session {
  readonly #gathered = new Map<Batch<object>, object[]>()
  #posted: Promise<unknown>[] = []

  constructor(private readonly client: pg.PoolClient | pg.Pool) {}

  readonly reader: Reader = {
    // The driver's result lives until a full garbage collection, so the rows are taken out of it.
    all: async (statement, args) => (await this.execute(statement, args)).rows.splice(0),
    first: async (statement, args) => (await this.execute(statement, args)).rows.splice(0)[0],
  }

  execute<P extends object>(statement: Statement<P, unknown>, args: P): Promise<pg.QueryResult> {
    return this.query(this.#prepare(statement, args))
  }

  /** Fails if anything that was posted before it has. */
  async query(config: pg.QueryConfig): Promise<pg.QueryResult> {
    const result = this.#send(config)
    for (const earlier of this.#posted.splice(0)) await earlier
    return result
  }

  post<P extends object>(statement: Statement<P, unknown>, args: P, ifChanged?: () => void): void {
    const result = this.#send(this.#prepare(statement, args))
    this.#posted.push(result)
    if (ifChanged)
      result.then(
        ({ rowCount }) => rowCount && ifChanged(),
        () => undefined,
      )
  }

  postQuery(config: pg.QueryConfig): void {
    this.#posted.push(this.#send(config))
  }

  gather(batch: Batch<object>, args: object): void {
    const rows = this.#gathered.get(batch) ?? []
    this.#gathered.set(batch, rows)
    if (rows.push(args) === MOST_GATHERED) this.flush(({ table }) => table === batch.table)
  }

  flush(isDue: (batch: Batch<object>) => boolean = () => true): void {
    for (const [batch, rows] of this.#gathered) {
      if (!isDue(batch)) continue
      this.#gathered.delete(batch)
      this.postQuery(
        rows.length === 1
          ? configOf(batch.one, rows[0]!)
          : configOf(batch.many, { rows: JSON.stringify(rows) }),
      )
    }
  }

  #prepare<P extends object>(statement: Statement<P, unknown>, args: P): pg.QueryConfig {
    const config = configOf(statement, args)
    if (this.#gathered.size > 0) this.flush(({ table }) => wordsOf(statement).has(table))
    return config
  }

  #send(config: pg.QueryConfig): Promise<pg.QueryResult> {
    // All that is sent in one go leaves in one packet.
    const socket = (this.client as Partial<pg.Client>).connection?.stream
    if (socket && !socket.writableCorked) {
      socket.cork()
      process.nextTick(() => socket.uncork())
    }
    const result = this.client.query(config).catch((error) => Promise.reject(storeError(error)))
    // It may fail before anyone waits for it, or after they have given up.
    result.catch(() => undefined)
    return result
  }
}

function configOf<P extends object>(statement: Statement<P, unknown>, args: P): pg.QueryConfig {
  const { name, text, bind } = statement.compile(POSTGRES)
  return { name, text, values: bind(args) as unknown[] }
}

const words = new WeakMap<object, Set<string>>()

function wordsOf(statement: Pick<Statement<never, unknown>, 'compile'>): Set<string> {
  if (!words.has(statement))
    words.set(statement, new Set(statement.compile(POSTGRES).text.split(/\W+/)))
  return words.get(statement)!
}
