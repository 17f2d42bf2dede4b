import { close, openSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import type BetterSqlite from 'better-sqlite3'
import { LAST_TEXT } from './sql/statement.js'
import { storeError } from './sql/store-error.js'

/** A sorted map on disk, for more keys than memory should hold. Its file has no name. */
export class ScratchTable {
  readonly #descriptor: number
  readonly #db: BetterSqlite.Database
  readonly #put: BetterSqlite.Statement
  readonly #get: BetterSqlite.Statement
  readonly #range: BetterSqlite.Statement

  constructor(driverPath: string, path: string) {
    try {
      this.#descriptor = openSync(path, 'wx', 0o600)
      const driver: typeof BetterSqlite = createRequire(import.meta.url)(driverPath)
      const db = (this.#db = new driver(path))
      // The driver turns the journal off only in this mode. A file with no name can have none.
      db.unsafeMode()
        .exec(`pragma journal_mode = off; pragma synchronous = off; pragma cache_size = -2000;
        begin; create table item (key text primary key, value text) without rowid`)
      this.#put = db.prepare('insert or replace into item values (?, ?)')
      this.#get = db.prepare('select value from item where key = ?').pluck()
      this.#range = db
        .prepare(
          'select key, value from item where key > ? and key < ? order by key limit cast(? as integer)',
        )
        .raw()
    } catch (error) {
      throw storeError(error)
    } finally {
      rmSync(path, { force: true })
    }
  }

  set(key: string, value: string): void {
    try {
      this.#put.run(key, value)
    } catch (error) {
      throw storeError(error)
    }
  }

  get(key: string): string | undefined {
    return this.#get.get(key) as string | undefined
  }

  /** The values whose keys start with `prefix`, in key order. Keys must be ASCII. */
  *batches(prefix: string, size: number): Generator<string[]> {
    for (let after: string | undefined = prefix; after !== undefined;) {
      const rows = this.#range.all(after, prefix + LAST_TEXT, size) as [string, string][]
      if (rows.length > 0) yield rows.map(([, value]) => value)
      after = rows[size - 1]?.[0]
    }
  }

  close(): void {
    this.#db.close()
    // The last close frees the file's blocks, which is too slow for the event loop.
    close(this.#descriptor, () => undefined)
  }
}
