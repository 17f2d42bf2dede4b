import { hash } from 'node:crypto'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { expect, vi } from 'vitest'
import { Transactor } from '../../src/server/store/transactor.js'
import { isPostgres } from './helpers.js'

/** The key of an owner's advisory lock on PostgreSQL. */
export const lockKey = ({ host, did }) =>
  hash('sha256', `${host.env.PEAR_DATABASE_SCHEMA} ${did}`, 'buffer').readBigInt64BE()

/** Holds off the owners' writes, as another process might. Resolves to a way to let them go. */
async function lock(owners) {
  if (!isPostgres) {
    const db = new Sqlite(join(owners[0].host.directory, 'pear.sqlite'), { timeout: 0 })
    // A write of the host's own can only end while this thread is free.
    await vi.waitFor(() => db.exec('begin immediate'), 15_000)
    return () => db.close()
  }
  const client = await new pg.Client(process.env.PEAR_DATABASE_URL).connect()
  for (const owner of owners) await client.query('select pg_advisory_lock($1)', [lockKey(owner)])
  return () => client.end()
}

/**
 * `start` begins writes to owners of one host, and gives their promises. None may commit until all
 * are waiting, so they meet whatever the machine's speed. Resolves to their results.
 */
export async function queuedTogether(owners, start) {
  const release = await lock(owners)
  const transact = vi.spyOn(Transactor.prototype, 'transact')
  const writes = start()
  try {
    await expect
      .poll(() => transact.mock.calls.filter(([, , options]) => options?.batchSize).length)
      .toBe(writes.length)
  } finally {
    transact.mockRestore()
    await release()
  }
  return Promise.all(writes)
}
