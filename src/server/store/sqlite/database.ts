import { closeSync, existsSync, openSync, statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'kysely'
import type { Database, Reader, WriteOptions, Writer } from '../sql/database.js'
import { UNSCRUBBED_ERASURE, deleteMeta, selectMeta } from '../sql/meta.js'
import { type Slots, type Statement, statement } from '../sql/statement.js'
import { BACKSTOP_PAGES, DUE_PAGES } from './checkpointer.js'
import { SqliteConnection } from './connection.js'
import { SQLITE } from './dialect.js'
import { SqliteSignals } from './signals.js'
import { ThreadConnection } from './thread-connection.js'
import { vacuum } from './vacuum.js'
import { SqliteWriter } from './writer.js'

const IDLE_CONNECTIONS = 4
const CHECKPOINT_ATTEMPTS = 20
// Writes wait for a rewrite. Up to this size that is a matter of seconds.
const LARGEST_UNASKED_REWRITE = 256 * 1024 * 1024

// Without the second, each savepoint spills private pages to a temporary file.
const WRITER_PRAGMAS = ['secure_delete = on', 'temp_store = memory']

const checkFile = statement(() => sql<{ integrity_check: string }>`pragma integrity_check`)

const selectTable = statement(
  (p: Slots<{ name: string }>) => sql`select 1 from sqlite_schema where name = ${p.name}`,
)

export class SqliteDatabase implements Database {
  readonly dialect = SQLITE
  readonly signals: SqliteSignals = new SqliteSignals(this)
  readonly #writeConnection: SqliteConnection
  readonly #thread: ThreadConnection
  readonly #writer: SqliteWriter
  readonly #reader: SqliteConnection
  readonly #idle: SqliteConnection[] = []
  #isClosed = false

  private constructor(
    private readonly driverPath: string,
    private readonly location: string,
  ) {
    this.#writeConnection = this.#connect()
    this.#thread = new ThreadConnection(driverPath, location, [
      ...WRITER_PRAGMAS,
      'synchronous = full',
      `wal_autocheckpoint = ${DUE_PAGES}`,
    ])
    this.#writer = new SqliteWriter(this.#writeConnection, this.signals, this.#thread)
    this.#reader = this.#connect()
  }

  static async open(driverPath: string, location: string): Promise<SqliteDatabase> {
    // SQLite gives its side files the mode of this one.
    if (!existsSync(location)) closeSync(openSync(location, 'a', 0o600))
    const db = new SqliteDatabase(driverPath, location)
    try {
      await db.#writeConnection.pragma('journal_mode = wal')
      await db.#writeConnection.pragma(`wal_autocheckpoint = ${BACKSTOP_PAGES}`)
      for (const text of WRITER_PRAGMAS) await db.#writeConnection.pragma(text)
      await db.signals.start(db.#writeConnection, db.#reader)
    } catch (error) {
      await db.close()
      throw error
    }
    return db
  }

  /** Unlike `open`, it writes nothing. */
  static async hasTable(driverPath: string, location: string, name: string): Promise<boolean> {
    if (!existsSync(location)) return false
    const connection = new SqliteConnection(driverPath, location)
    try {
      return (await connection.first(selectTable, { name })) !== undefined
    } finally {
      connection.native.close()
    }
  }

  /** In WAL mode even an idle connection holds a lock, which keeps an exclusive one out. */
  static isInUse(driverPath: string, location: string): boolean {
    if (!existsSync(location)) return false
    const { native } = new SqliteConnection(driverPath, location)
    try {
      native.exec('pragma locking_mode = exclusive; begin exclusive; commit')
      return false
    } catch (error) {
      return String((error as { code?: unknown }).code).startsWith('SQLITE_BUSY')
    } finally {
      native.close()
    }
  }

  all<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R[]> {
    return this.#reader.all(statement, args)
  }

  first<P extends object, R>(statement: Statement<P, R>, args: P): Promise<R | undefined> {
    return this.#reader.first(statement, args)
  }

  async snapshot<T>(read: (tx: Reader) => Promise<T>): Promise<T> {
    const connection = this.#idle.pop() ?? this.#connect()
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
    return this.#writer.write(change, options)
  }

  async findDamage(): Promise<string[]> {
    const rows = await this.all(checkFile, {})
    return rows.map((row) => row.integrity_check).filter((result) => result !== 'ok')
  }

  async needsScrub(): Promise<boolean> {
    return (await this.first(selectMeta, { name: UNSCRUBBED_ERASURE })) !== undefined
  }

  async scrub(atAnySize = false): Promise<void> {
    // secure_delete clears freed pages, but a page split can leave copies in pages that stay in use.
    const erasure = await this.first(selectMeta, { name: UNSCRUBBED_ERASURE })
    if (atAnySize || (erasure && statSync(this.location).size <= LARGEST_UNASKED_REWRITE)) {
      await vacuum(this.driverPath, this.location)
      if (erasure)
        await this.write((tx) => tx.run(deleteMeta, { ...erasure, name: UNSCRUBBED_ERASURE }))
    }
    // A reader in the log holds it up. If one stays, the next sweep tries again.
    for (let attempt = 0; attempt < CHECKPOINT_ATTEMPTS; attempt++) {
      if (!(await this.#reader.pragma('wal_checkpoint(truncate)'))) return
      await sleep(atAnySize ? 500 : 25)
    }
    if (atAnySize)
      throw new Error('A long read keeps the write-ahead log from being emptied. Try again')
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.signals.stop()
    await this.#writer.idle()
    await this.#thread.close()
    for (const connection of [...this.#idle.splice(0), this.#reader, this.#writeConnection]) {
      connection.native.close()
    }
  }

  #connect(): SqliteConnection {
    return new SqliteConnection(this.driverPath, this.location)
  }
}
