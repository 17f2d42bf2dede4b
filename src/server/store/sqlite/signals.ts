import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import type { Database, Writer } from '../sql/database.js'
import { Signals } from '../sql/signals.js'
import { type Slots, statement } from '../sql/statement.js'
import type { SqliteConnection } from './connection.js'

const POLL_MS = 25
const KEPT_ROWS = 1000

const createTable = statement(
  () => sql`create table if not exists signal (id integer primary key, origin text, topics text)`,
)
const append = statement(
  (p: Slots<{ origin: string; topics: string }>) =>
    sql`insert into signal (origin, topics) values (${p.origin}, ${p.topics})`,
)
const trim = statement(
  () => sql`delete from signal where id < (select max(id) from signal) - ${KEPT_ROWS}`,
)
const newest = statement(() => sql<{ id: number | null }>`select max(id) as id from signal`)
const after = statement(
  (p: Slots<{ id: number }>) =>
    sql<{ id: number; origin: string; topics: string }>`
      select * from signal where id > ${p.id} order by id`,
)

/** SQLite has no NOTIFY, so each commit leaves its topics in a table that other processes poll. */
export class SqliteSignals extends Signals {
  readonly #origin = randomUUID().slice(0, 8)
  #recorded = 0
  #lastId = 0
  #timer?: NodeJS.Timeout

  constructor(private readonly db: Pick<Database, 'write'>) {
    super()
  }

  async start(writer: SqliteConnection, reader: SqliteConnection): Promise<void> {
    await writer.run(createTable, {})
    this.#lastId = (await reader.first(newest, {}))?.id ?? 0
    // A failed poll needs no report: the next one covers the same rows.
    this.#timer = setInterval(() => this.#poll(reader).catch(() => undefined), POLL_MS).unref()
  }

  stop(): void {
    clearInterval(this.#timer)
  }

  async record(writer: Pick<Writer, 'run'>, hashedTopics: string[]): Promise<void> {
    if (hashedTopics.length === 0) return
    await writer.run(append, { origin: this.#origin, topics: hashedTopics.join() })
    if (this.#recorded++ % 100 === 0) await writer.run(trim, {})
  }

  protected sendToOthers(topics: string[]): void {
    this.db.write((tx) => this.record(tx, topics), { durable: false }).catch(() => undefined)
  }

  async #poll(reader: SqliteConnection): Promise<void> {
    for (const { id, origin, topics } of await reader.all(after, { id: this.#lastId })) {
      if (id > this.#lastId + 1) this.wakeAll()
      this.#lastId = id
      if (origin !== this.#origin) this.publish(topics.split(','))
    }
  }
}
