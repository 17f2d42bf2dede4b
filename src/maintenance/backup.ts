import { createWriteStream, existsSync } from 'node:fs'
import { mkdir, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { newEpoch } from '../accounts/ledger.js'
import { copyStore, readTable } from '../db/copy.js'
import type { Database } from '../db/database.js'
import { migrate } from '../db/migrations.js'
import { SqliteDatabase } from '../db/sqlite.js'
import { type Slots, pick, statement } from '../db/statement.js'
import { messageOf } from '../errors.js'
import type { Host } from '../host/host.js'

// A restored store reuses change numbers, so cursors from before must get a reset.
const renewEpochs = statement((p: Slots<{ epoch: string }>, db) =>
  db.updateTable('collection').set(pick(p, 'epoch')),
)

/** Writes `pear.sqlite` and `blobs/` to a new folder, which appears only once it is complete. */
export async function backUp(
  db: Database,
  host: Pick<Host, 'sqliteDriverPath' | 'blobStorage'>,
  folder: string,
  report: (line: string) => void,
): Promise<{ unreadableBlobs: number }> {
  if (existsSync(folder)) throw new Error(`${folder} exists already`)
  const partial = `${folder}.partial`
  await rm(partial, { recursive: true, force: true })
  await mkdir(join(partial, 'blobs'), { recursive: true, mode: 0o700 })
  const copy = await SqliteDatabase.open(host.sqliteDriverPath(), join(partial, 'pear.sqlite'))
  let unreadableBlobs = 0
  try {
    await migrate(copy)
    await copyStore(db, copy, {
      isLive: true,
      onTable: (table, rows) => report(`${table}: ${rows} rows`),
    })
    await copy.write((tx) => tx.run(renewEpochs, { epoch: newEpoch() }))
    for await (const blobs of readTable(copy, 'blob')) {
      for (const { owner, cid, storage_key, unreferenced_since } of blobs) {
        const bytes = await host.blobStorage.read(owner, storage_key).catch((error) => {
          // One that nothing references may simply have been collected since the snapshot.
          if (unreferenced_since !== null) return
          unreadableBlobs++
          report(`cannot read the blob ${cid} of ${owner}: ${messageOf(error)}`)
        })
        if (!bytes) continue
        await mkdir(join(partial, 'blobs', owner), { recursive: true })
        await pipeline(
          bytes,
          createWriteStream(join(partial, 'blobs', owner, storage_key), { flush: true }),
        )
      }
    }
  } finally {
    await copy.close()
  }
  await rename(partial, folder)
  return { unreadableBlobs }
}
