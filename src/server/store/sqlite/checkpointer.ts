import { sql } from 'kysely'
import type { Reader } from '../sql/database.js'
import { statement } from '../sql/statement.js'
import type { ThreadConnection } from './thread-connection.js'

/** In pages of the log, roughly. SQLite's own checkpoint is the backstop. */
export const DUE_PAGES = 5000
export const BACKSTOP_PAGES = 20_000
const PAGES_PER_COMMIT = 20

const selectChanges = statement(() => sql<{ count: number }>`select total_changes() as count`)

/** Copies the log into the file on another thread. On the event loop, that is the longest stall of a busy writer. */
export class Checkpointer {
  #commits = 0
  #done = 0

  constructor(private readonly thread: ThreadConnection) {}

  /** The writer waits for this, so that the log is emptied and starts over. It never rejects. */
  async afterCommit(connection: Reader): Promise<void> {
    try {
      const work =
        ++this.#commits * PAGES_PER_COMMIT + (await connection.first(selectChanges, {}))!.count
      if (work - this.#done < DUE_PAGES) return
      this.#done = work
      if (await this.thread.open()) await this.thread.send('pragma', 'wal_checkpoint(passive)')
    } catch {
      await this.thread.reset()
    }
  }
}
