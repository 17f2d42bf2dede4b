import { closeSync, existsSync, openSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Database, Reader, WriteOptions, Writer } from './database.js'
import { SqliteConnection, type SqliteDriver } from './sqlite-connection.js'
import { SqliteSignals } from './sqlite-signals.js'
import { SqliteWriter } from './sqlite-writer.js'
import type { Statement } from './statement.js'

const IDLE_CONNECTIONS = 4
const SCRUB_ATTEMPTS = 20

export class SqliteDatabase implements Database {
  readonly dialect = 'sqlite'
  readonly signals = new SqliteSignals()
  readonly #writeConnection: SqliteConnection
  readonly #writer: SqliteWriter
  readonly #reader: SqliteConnection
  readonly #idle: SqliteConnection[] = []
  #isClosed = false

  private constructor(private readonly connect: () => SqliteConnection) {
    this.#writeConnection = connect()
    this.#writer = new SqliteWriter(this.#writeConnection, this.signals)
    this.#reader = connect()
  }

  static async open(driver: SqliteDriver, location: string): Promise<SqliteDatabase> {
    // SQLite gives its side files the mode of this one.
    if (!existsSync(location)) closeSync(openSync(location, 'a', 0o600))
    const db = new SqliteDatabase(() => new SqliteConnection(driver, location))
    try {
      await db.#writeConnection.pragma('journal_mode = wal')
      await db.#writeConnection.pragma('secure_delete = on')
      // Otherwise each savepoint spills private pages to a temporary file.
      await db.#writeConnection.pragma('temp_store = memory')
      await db.signals.start(db.#writeConnection, db.#reader)
    } catch (error) {
      await db.close()
      throw error
    }
    return db
  }

  all<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R[]> {
    return this.#reader.all(statement, args)
  }

  first<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R | undefined> {
    return this.#reader.first(statement, args)
  }

  async snapshot<T>(read: (tx: Reader) => Promise<T>): Promise<T> {
    const connection = this.#idle.pop() ?? this.connect()
    try {
      await connection.command('begin')
      return await read(connection)
    } finally {
      if (connection.native.inTransaction) await connection.command('rollback')
      if (this.#isClosed || this.#idle.length >= IDLE_CONNECTIONS) connection.native.close()
      else this.#idle.push(connection)
    }
  }

  write<T>(change: (tx: Writer) => Promise<T>, options?: WriteOptions): Promise<T> {
    return this.#writer.write(change, options?.durable ?? true)
  }

  async scrub(): Promise<void> {
    // A reader in the log holds it up. If one stays, the next sweep tries again.
    for (let attempt = 0; attempt < SCRUB_ATTEMPTS; attempt++) {
      if (!(await this.#reader.pragma('wal_checkpoint(truncate)'))) return
      await sleep(25)
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.signals.stop()
    await this.#writer.idle()
    for (const connection of [...this.#idle.splice(0), this.#reader, this.#writeConnection]) {
      connection.native.close()
    }
  }
}
