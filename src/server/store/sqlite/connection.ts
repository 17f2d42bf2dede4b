import { createRequire } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import type BetterSqlite from 'better-sqlite3'
import type { Reader } from '../sql/database.js'
import type { Statement } from '../sql/statement.js'
import { storeError } from '../sql/store-error.js'
import { SQLITE } from './dialect.js'

const require = createRequire(import.meta.url)

export const BUSY_LIMIT_MS = 10_000

/** The driver's own row objects are dictionaries, which are slow both to make and to read. So rows come as arrays. */
interface Query {
  prepared: BetterSqlite.Statement<unknown[], unknown[]>
  columns: string[]
}

function toRow<R>(columns: string[], cells: unknown[]): R {
  const row: Record<string, unknown> = {}
  for (let i = 0; i < columns.length; i++) row[columns[i]!] = cells[i]
  return row as R
}

export class SqliteConnection implements Reader {
  readonly #prepared = new Map<string, BetterSqlite.Statement>()
  readonly #queries = new Map<string, Query>()
  readonly native: BetterSqlite.Database

  constructor(driverPath: string, location: string) {
    const driver: typeof BetterSqlite = require(driverPath)
    // No busy timeout: SQLite would wait on the event loop's thread.
    this.native = new driver(location, { timeout: 0 })
  }

  async all<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R[]> {
    const { text, bind } = statement.compile(SQLITE)
    const values = bind(args)
    return this.#attempt(() => {
      const { prepared, columns } = this.#query(text)
      return prepared.all(values).map((cells) => toRow<R>(columns, cells))
    })
  }

  async first<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R | undefined> {
    const { text, bind } = statement.compile(SQLITE)
    const values = bind(args)
    return this.#attempt(() => {
      const { prepared, columns } = this.#query(text)
      const cells = prepared.get(values)
      return cells && toRow<R>(columns, cells)
    })
  }

  async run<P extends object>(statement: Statement<P, unknown>, args: P): Promise<number> {
    const { text, bind } = statement.compile(SQLITE)
    const values = bind(args)
    return this.#attempt(() => this.#prepare(text).run(values).changes)
  }

  async command(text: string): Promise<void> {
    await this.#attempt(() => this.#prepare(text).run())
  }

  async pragma(text: string): Promise<unknown> {
    return this.#attempt(() => this.native.pragma(text, { simple: true }))
  }

  #query(text: string): Query {
    let query = this.#queries.get(text)
    if (!query) {
      const prepared = this.native.prepare<unknown[], unknown[]>(text).raw()
      this.#queries.set(
        text,
        (query = { prepared, columns: prepared.columns().map(({ name }) => name) }),
      )
    }
    return query
  }

  #prepare(text: string): BetterSqlite.Statement {
    let prepared = this.#prepared.get(text)
    if (!prepared) this.#prepared.set(text, (prepared = this.native.prepare(text)))
    return prepared
  }

  #attempt<T>(step: () => T, giveUpAt?: number): T | Promise<T> {
    try {
      return step()
    } catch (error) {
      const deadline = giveUpAt ?? Date.now() + BUSY_LIMIT_MS
      const isBusy = String((error as { code?: unknown }).code).startsWith('SQLITE_BUSY')
      if (!isBusy || Date.now() > deadline) throw storeError(error)
      return sleep(1 + Math.random() * 3).then(() => this.#attempt(step, deadline))
    }
  }
}
