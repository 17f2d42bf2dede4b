import type { Batch, Lookup, Reader } from '../sql/database.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { POSTGRES } from './dialect.js'

import type pg from 'pg'

const MOST_GATHERED = 100

interface Gathered {
  rows: object[]
  ifAnyChanged?: () => void
}

interface Sought {
  key: object
  resolve(rows: unknown[]): void
  reject(error: unknown): void
}

/** One connection's statements, sent without waiting for the answers to those before. */
export class Session {
  readonly #gathered = new Map<Batch<object>, Gathered>()
  readonly #sought = new Map<Lookup<object, unknown>, Sought[]>()
  #isHolding = false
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
    this.postQuery(this.#prepare(statement, args), ifChanged)
  }

  postQuery(config: pg.QueryConfig, ifChanged?: () => void): void {
    const result = this.#send(config)
    this.#posted.push(result)
    if (ifChanged)
      result.then(
        ({ rowCount }) => rowCount && ifChanged(),
        () => undefined,
      )
  }

  gather(batch: Batch<object>, args: object, ifAnyChanged?: () => void): void {
    const gathered = this.#gathered.get(batch) ?? { rows: [], ifAnyChanged }
    this.#gathered.set(batch, gathered)
    if (gathered.rows.push(args) === MOST_GATHERED) this.flush(({ table }) => table === batch.table)
  }

  flush(isDue: (batch: Batch<object>) => boolean = () => true): void {
    for (const [batch, { rows, ifAnyChanged }] of this.#gathered) {
      if (!isDue(batch)) continue
      this.#gathered.delete(batch)
      this.postQuery(
        rows.length === 1
          ? configOf(batch.one, rows[0]!)
          : configOf(batch.many, { rows: JSON.stringify(rows) }),
        ifAnyChanged,
      )
    }
  }

  find<P extends object, R>(lookup: Lookup<P, R>, key: P): Promise<R[]> {
    this.#hold()
    const sought = this.#sought.get(lookup as Lookup<object, unknown>) ?? []
    this.#sought.set(lookup as Lookup<object, unknown>, sought)
    return new Promise((resolve, reject) =>
      sought.push({ key, resolve: resolve as Sought['resolve'], reject }),
    )
  }

  async #lookUp(
    { columns, one, many }: Lookup<object, unknown>,
    keys: object[],
  ): Promise<unknown[][]> {
    if (keys.length === 1) return [await this.reader.all(one, keys[0]!)]
    const tuples = keys.map((key, index) => [
      index,
      ...columns.map((name) => key[name as keyof object]),
    ])
    const found = keys.map((): unknown[] => [])
    for (const { asked, ...row } of await this.reader.all(many, { keys: JSON.stringify(tuples) }))
      found[Number(asked)]!.push(row)
    return found
  }

  /** All that is asked for in one go leaves in one packet. */
  #hold(): void {
    if (this.#isHolding) return
    this.#isHolding = true
    const socket = (this.client as Partial<pg.Client>).connection?.stream
    socket?.cork()
    process.nextTick(() => {
      for (const [lookup, sought] of this.#sought) {
        this.#lookUp(
          lookup,
          sought.map(({ key }) => key),
        ).then(
          (found) => sought.forEach(({ resolve }, index) => resolve(found[index]!)),
          (error) => sought.forEach(({ reject }) => reject(error)),
        )
      }
      this.#sought.clear()
      this.#isHolding = false
      socket?.uncork()
    })
  }

  #prepare<P extends object>(statement: Statement<P, unknown>, args: P): pg.QueryConfig {
    const config = configOf(statement, args)
    if (this.#gathered.size > 0) this.flush(({ table }) => wordsOf(statement).has(table))
    return config
  }

  #send(config: pg.QueryConfig): Promise<pg.QueryResult> {
    this.#hold()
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
