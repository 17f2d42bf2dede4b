import { once } from 'node:events'
import { storeError } from '../sql/store-error.js'
import { DROP_DELETED_TOKENS } from './full-text.js'
import { startThread } from './thread.js'

const SCRIPT = `
  const { driverPath, location } = require('node:worker_threads').workerData
  const db = new (require(driverPath))(location, { timeout: 30_000 })
  try {
    db.exec(${JSON.stringify(DROP_DELETED_TOKENS)})
    db.exec('vacuum')
    db.pragma('wal_checkpoint(truncate)')
  } finally {
    db.close()
  }`

/** Rewrites the file, on a thread of its own. Reads go on meanwhile, and writes wait. */
export async function vacuum(driverPath: string, location: string): Promise<void> {
  const worker = startThread(SCRIPT, driverPath, location)
  await once(worker, 'exit').catch((error) => Promise.reject(storeError(error)))
}
