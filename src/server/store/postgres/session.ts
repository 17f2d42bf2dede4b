import type { Batch, Lookup, Reader } from '../sql/database.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { POSTGRES } from './dialect.js'
import { type Prepared, mergedReads, mergedWrites } from './merged.js'

import type pg from 'pg'

const MOST_GATHERED = 100
const SLOW_LIMIT_MS = 86_400_000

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

  constructor(
    private readonly client: pg.PoolClient | pg.Pool,
    private readonly isSlow = false,
  ) {}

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
    this.postQuery(this.#prepare(statement, args), whenChanged(ifChanged))
  }

  postQuery(config: pg.QueryConfig, onResult?: (result: pg.QueryResult) => unknown): void {
    const result = this.#send(config)
    this.#posted.push(result)
    if (onResult) result.then(onResult, () => undefined)
  }

  gather(batch: Batch<object>, args: object, ifAnyChanged?: () => void): void {
    const gathered = this.#gathered.get(batch) ?? { rows: [], ifAnyChanged }
    this.#gathered.set(batch, gathered)
    if (gathered.rows.push(args) === MOST_GATHERED) this.flush(({ table }) => table === batch.table)
  }

  flush(isDue: (batch: Batch<object>) => boolean = () => true): void {
    const due = [...this.#gathered].filter(([batch]) => isDue(batch))
    const parts = due.map(([batch, { rows }]) => {
      this.#gathered.delete(batch)
      return rows.length === 1
        ? configOf(batch.one, rows[0]!)
        : configOf(batch.many, { rows: JSON.stringify(rows) })
    })
    const listeners = due.map(([, { ifAnyChanged }]) => ifAnyChanged)
    const areApart = new Set(due.map(([{ table }]) => table)).size === due.length
    const whole = areApart ? mergedWrites(parts) : undefined
    if (whole) {
      this.postQuery(whole, ({ rows: [{ changed }] }) =>
        listeners.forEach((listener, part) => changed[part] && listener?.()),
      )
    } else parts.forEach((part, index) => this.postQuery(part, whenChanged(listeners[index])))
  }

  find<P extends object, R>(lookup: Lookup<P, R>, key: P): Promise<R[]> {
    this.#hold()
    const sought = this.#sought.get(lookup as Lookup<object, unknown>) ?? []
    this.#sought.set(lookup as Lookup<object, unknown>, sought)
    return new Promise((resolve, reject) =>
      sought.push({ key, resolve: resolve as Sought['resolve'], reject }),
    )
  }

  async #lookUp(asked: [Lookup<object, unknown>, Sought[]][]): Promise<void> {
    const parts = asked.map(([{ columns, one, many }, sought]) => {
      if (sought.length === 1) return this.#prepare(one, sought[0]!.key)
      const tuples = sought.map(({ key }, index) => [
        index,
        ...columns.map((name) => key[name as keyof object]),
      ])
      return this.#prepare(many, { keys: JSON.stringify(tuples) })
    })
    const found = await this.#readAll(parts)
    for (const [part, [, sought]] of asked.entries()) {
      const answers = sought.map((): unknown[] => [])
      for (const { asked: index = 0, ...row } of found[part]!) answers[Number(index)]!.push(row)
      sought.forEach(({ resolve }, index) => resolve(answers[index]!))
    }
  }

  async #readAll(parts: Prepared[]): Promise<pg.QueryResultRow[][]> {
    const rowsOf = async (config: Prepared): Promise<pg.QueryResultRow[]> =>
      (await this.query(config)).rows.splice(0)
    const whole = mergedReads(parts)
    if (!whole) return Promise.all(parts.map(rowsOf))
    const found = parts.map((): pg.QueryResultRow[] => [])
    for (const { part, row } of await rowsOf(whole)) found[part]!.push(row)
    return found
  }

  /** All that is asked for in one go leaves in one packet. */
  #hold(): void {
    if (this.#isHolding) return
    this.#isHolding = true
    const socket = (this.client as Partial<pg.Client>).connection?.stream
    socket?.cork()
    process.nextTick(() => {
      const asked = [...this.#sought]
      this.#sought.clear()
      if (asked.length > 0)
        this.#lookUp(asked).catch((error) => {
          for (const [, sought] of asked) for (const { reject } of sought) reject(error)
        })
      this.#isHolding = false
      socket?.uncork()
    })
  }

  #prepare<P extends object>(statement: Statement<P, unknown>, args: P): Prepared {
    const config = configOf(statement, args)
    if (this.#gathered.size > 0) this.flush(({ table }) => wordsOf(statement).has(table))
    return config
  }

  #send(config: pg.QueryConfig): Promise<pg.QueryResult> {
    this.#hold()
    const timed = this.isSlow ? { ...config, query_timeout: SLOW_LIMIT_MS } : config
    const result = this.client.query(timed).catch((error) => Promise.reject(storeError(error)))
    // It may fail before anyone waits for it, or after they have given up.
    result.catch(() => undefined)
    return result
  }
}

function configOf<P extends object>(statement: Statement<P, unknown>, args: P): Prepared {
  const { name, text, bind } = statement.compile(POSTGRES)
  return { name, text, values: bind(args) as unknown[] }
}

function whenChanged(listener?: () => void): ((result: pg.QueryResult) => unknown) | undefined {
  return listener && (({ rowCount }) => rowCount && listener())
}

const words = new WeakMap<object, Set<string>>()

function wordsOf(statement: Pick<Statement<never, unknown>, 'compile'>): Set<string> {
  if (!words.has(statement))
    words.set(statement, new Set(statement.compile(POSTGRES).text.split(/\W+/)))
  return words.get(statement)!
}
