import { once } from 'node:events'
import type { Worker } from 'node:worker_threads'
import { sql } from 'kysely'
import type { Reader } from '../sql/database.js'
import { statement } from '../sql/statement.js'
import { startThread } from './thread.js'

const SCRIPT = `
const { parentPort, workerData: { driverPath, location } } = require('node:worker_threads')
const db = new (require(driverPath))(location, { fileMustExist: true })
parentPort.on('message', (isWanted) => {
  if (!isWanted) return db.close(), parentPort.close()
  db.pragma('wal_checkpoint(passive)')
  parentPort.postMessage(null)
})`

/** In pages of the log, roughly. SQLite's own checkpoint is the backstop. */
const DUE = 5000
export const BACKSTOP_PAGES = 20_000
const PAGES_PER_COMMIT = 20

const selectChanges = statement(() => sql<{ count: number }>`select total_changes() as count`)

/** Copies the log into the file on another thread. On the event loop, that is the longest stall of a busy writer. */
export class Checkpointer {
  #thread?: { worker: Worker; exited: Promise<unknown> }
  #commits = 0
  #done = 0

  constructor(
    private readonly driverPath: string,
    private readonly location: string,
  ) {}

  /** The writer waits for this, so that the log is emptied and starts over. It never rejects. */
  async afterCommit(connection: Reader): Promise<void> {
    try {
      const work =
        ++this.#commits * PAGES_PER_COMMIT + (await connection.first(selectChanges, {}))!.count
      if (work - this.#done < DUE) return
      this.#done = work
      const { worker } = (this.#thread ??= this.#start())
      worker.ref()
      worker.postMessage(true)
      await once(worker, 'message')
      worker.unref()
    } catch {
      this.#thread = undefined
    }
  }

  async close(): Promise<void> {
    this.#thread?.worker.ref()
    this.#thread?.worker.postMessage(false)
    await this.#thread?.exited
  }

  #start(): { worker: Worker; exited: Promise<unknown> } {
    const worker = startThread(SCRIPT, this.driverPath, this.location)
    worker.on('error', () => (this.#thread = undefined))
    return { worker, exited: new Promise((resolve) => worker.once('exit', resolve)) }
  }
}
