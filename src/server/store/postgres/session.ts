import type pg from 'pg'
import type { BufferedWrite, Lookup, Reader } from '../sql/database.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { POSTGRES } from './dialect.js'

const MOST_BUFFERED = 100
const SLOW_LIMIT_MS = 86_400_000

interface Buffered {
  rows: Map<unknown, object>
  ifAnyChanged?: () => void
}

interface Sought {
  key: object
  resolve(rows: unknown[]): void
  reject(error: unknown): void
}

/** One connection's statements, sent without waiting for the answers to those before. */
export class Session {
  readonly #buffered = new Map<BufferedWrite<object>, Buffered>()
  readonly #sought = new Map<Lookup<object, unknown>, Sought[]>()
  #isHolding = false
  #pipelined: Promise<unknown>[] = []

  constructor(
    private readonly client: pg.PoolClient | pg.Pool,
    readonly isSlow = false,
  ) {}

  readonly reader: Reader = {
    // The driver's result lives until a full garbage collection, so the rows are taken out of it.
    all: async (statement, args) => (await this.execute(statement, args)).rows.splice(0),
    first: async (statement, args) => (await this.execute(statement, args)).rows.splice(0)[0],
  }

  execute<P extends object>(statement: Statement<P, unknown>, args: P): Promise<pg.QueryResult> {
    return this.query(this.#prepare(statement, args))
  }

  /** Fails if any statement that was pipelined before it has. */
  async query(config: pg.QueryConfig): Promise<pg.QueryResult> {
    const result = this.#send(config)
    for (const earlier of this.#pipelined.splice(0)) await earlier
    return result
  }

  pipeline<P extends object>(
    statement: Statement<P, unknown>,
    args: P,
    ifChanged?: () => void,
  ): void {
    this.pipelineQuery(this.#prepare(statement, args), whenChanged(ifChanged))
  }

  pipelineQuery(config: pg.QueryConfig, onResult?: (result: pg.QueryResult) => unknown): void {
    const result = this.#send(config)
    this.#pipelined.push(result)
    if (onResult) result.then(onResult, () => undefined)
  }

  buffer(batch: BufferedWrite<object>, args: object, ifAnyChanged?: () => void): void {
    const buffered = this.#buffered.get(batch) ?? { rows: new Map(), ifAnyChanged }
    this.#buffered.set(batch, buffered)
    buffered.rows.set(batch.keyOf?.(args) ?? buffered.rows.size, args)
    if (buffered.rows.size === MOST_BUFFERED) this.flush()
  }

  flush(): void {
    for (const [{ one, many }, buffered] of this.#buffered) {
      const rows = [...buffered.rows.values()]
      const config =
        rows.length === 1 ? configOf(one, rows[0]!) : configOf(many, { rows: JSON.stringify(rows) })
      this.pipelineQuery(config, whenChanged(buffered.ifAnyChanged))
    }
    this.#buffered.clear()
  }

  find<P extends object, R>(lookup: Lookup<P, R>, key: P): Promise<R[]> {
    this.#hold()
    const sought = this.#sought.get(lookup as Lookup<object, unknown>) ?? []
    this.#sought.set(lookup as Lookup<object, unknown>, sought)
    return new Promise((resolve, reject) =>
      sought.push({ key, resolve: resolve as Sought['resolve'], reject }),
    )
  }

  async #lookUp({ columns, one, many }: Lookup<object, unknown>, sought: Sought[]): Promise<void> {
    if (sought.length === 1) return sought[0]!.resolve(await this.reader.all(one, sought[0]!.key))
    const tuples = sought.map(({ key }, index) => [
      index,
      ...columns.map((name) => key[name as keyof object]),
    ])
    const answers = sought.map((): unknown[] => [])
    for (const { asked, ...row } of await this.reader.all(many, { keys: JSON.stringify(tuples) }))
      answers[Number(asked)]!.push(row)
    sought.forEach(({ resolve }, index) => resolve(answers[index]!))
  }

  /** All that is asked for in one go leaves in one packet. */
  #hold(): void {
    if (this.#isHolding) return
    this.#isHolding = true
    const socket = (this.client as Partial<pg.Client>).connection?.stream
    socket?.cork()
    process.nextTick(() => {
      for (const [lookup, sought] of this.#sought)
        this.#lookUp(lookup, sought).catch((error) => sought.forEach(({ reject }) => reject(error)))
      this.#sought.clear()
      this.#isHolding = false
      socket?.uncork()
    })
  }

  #prepare<P extends object>(statement: Statement<P, unknown>, args: P): pg.QueryConfig {
    this.flush()
    return configOf(statement, args)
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

function configOf<P extends object>(statement: Statement<P, unknown>, args: P): pg.QueryConfig {
  const { name, text, bind } = statement.compile(POSTGRES)
  return { name, text, values: bind(args) as unknown[] }
}

function whenChanged(listener?: () => void): ((result: pg.QueryResult) => unknown) | undefined {
  return listener && (({ rowCount }) => rowCount && listener())
}
