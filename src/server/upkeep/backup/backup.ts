import { createReadStream, existsSync } from 'node:fs'
import { mkdir, rename, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { BlobBytes } from '../../features/blobs/blob-bytes.js'
import type { BlobRow } from '../../features/blobs/blob-rows.js'
import type { BlobStorage } from '../../host/blob-storage.js'
import type { Host } from '../../host/host.js'
import { copyStore, readTable } from '../../store/copy.js'
import { newEpoch, updateLineage } from '../../store/counters.js'
import type { Store } from '../../store/encryption/store.js'
import { withNewOrigin } from '../../store/lineage.js'
import { FIRST_FORMAT_WITH_LINEAGE, readFormat } from '../../store/migrations.js'
import { openSqliteFile } from '../../store/open.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import { messageOf } from '../../util/message-of.js'

const renewEpochs = statement((p: Slots<{ epoch: string }>, db) =>
  db.updateTable('collection').set(pick(p, 'epoch')),
)

/** A store that goes back in time reuses change numbers and clocks, so cursors and lineages start anew. */
export function branchOff(copy: Database): Promise<void> {
  return copy.write(async (tx) => {
    await tx.run(renewEpochs, { epoch: newEpoch() })
    if ((await readFormat(tx)) < FIRST_FORMAT_WITH_LINEAGE) return
    for await (const accounts of readTable(tx, 'account')) {
      for (const account of accounts) await tx.run(updateLineage, withNewOrigin(account))
    }
  })
}

export function partialBackupOf(folder: string): string {
  return `${folder}.partial`
}

/** Writes `pear.sqlite`, in the store's format, and `blobs/` to a new folder, which appears only once it is complete. */
export async function backUp(
  db: Store,
  host: Pick<Host, 'sqliteDriverPath' | 'blobStorage'>,
  folder: string,
  report: (line: string) => void,
): Promise<{ unreadableBlobs: number }> {
  if (existsSync(folder)) throw new Error(`${folder} exists already`)
  const partial = partialBackupOf(folder)
  await rm(partial, { recursive: true, force: true })
  await mkdir(join(partial, 'blobs'), { recursive: true, mode: 0o700 })
  const copy = await openSqliteFile(join(partial, 'pear.sqlite'), host)
  let unreadableBlobs = 0
  try {
    await copyStore(db, copy, {
      isLive: true,
      onTable: (table, rows) => report(`${table}: ${rows} rows`),
    })
    await branchOff(copy)
    for await (const blobs of readTable(copy, 'blob')) {
      for (const blob of blobs) {
        const problem = await copyBlob(
          host.blobStorage,
          new BlobBytes(db, host.blobStorage),
          blob,
          join(partial, 'blobs', blob.owner),
        )
        // One that nothing references may simply have been collected since the snapshot.
        if (problem === undefined || blob.unreferenced_since !== null) continue
        unreadableBlobs++
        report(`cannot read the blob ${blob.cid} of ${blob.owner}: ${problem}`)
      }
    }
  } finally {
    await copy.close()
  }
  await rename(partial, folder)
  return { unreadableBlobs }
}

/** Resolves to what is wrong with the stored bytes, if anything. Rejects if the copy cannot be written. */
async function copyBlob(
  storage: BlobStorage,
  checker: BlobBytes,
  blob: BlobRow,
  folder: string,
): Promise<string | undefined> {
  let problem: string | undefined
  async function* bytes(): AsyncGenerator<Buffer> {
    try {
      yield* await storage.read(blob.owner, blob.storage_key)
    } catch (error) {
      problem = messageOf(error)
    }
  }
  const file = join(folder, blob.storage_key)
  await mkdir(folder, { recursive: true })
  await writeFile(file, bytes(), { flush: true })
  problem ??= await checker.assertWhole(blob, chunksOf(file)).then(() => undefined, messageOf)
  if (problem !== undefined) await rm(file)
  return problem
}

export async function* chunksOf(file: string): AsyncGenerator<Buffer> {
  yield* createReadStream(file)
}
