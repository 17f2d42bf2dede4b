import { createHash } from 'node:crypto'
import { cidForRawHash } from '@atproto/lex-data'
import { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { unavailable } from '../../errors.js'
import { type BlobStorage, newStorageKey } from '../../host/blob-storage.js'
import { BATCH_ROWS } from '../../limits.js'
import { encryptStream } from '../../store/encryption/stream.js'
import type { Database, WriteOptions, Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'

type LooseObject = Schema['loose_object']

/** Bytes that are safely in the blob store, but that no blob row owns yet. */
export interface StagedBlob {
  owner: string
  storageKey: string
  cid: string
  size: number
  seal: string
}

// Longer than any upload or import takes. After it, the bytes are taken to be a crash's leftovers.
export const STAGING_MS = 24 * 3_600_000

const upsertLoose = statement((p: Slots<LooseObject>, db) =>
  db
    .insertInto('loose_object')
    .values(pick(p, 'storage_key', 'owner', 'due_at'))
    .onConflict((conflict) => conflict.column('storage_key').doUpdateSet(pick(p, 'due_at'))),
)
const expireLoose = statement((p: Slots<{ storage_key: string }>, db) =>
  db.updateTable('loose_object').set({ due_at: 0 }).where(matches(p, 'storage_key')),
)
const deleteLoose = statement((p: Slots<{ storage_key: string; due_after: number }>, db) =>
  db.deleteFrom('loose_object').where(matches(p, 'storage_key')).where('due_at', '>', p.due_after),
)
const selectDue = statement((p: Slots<{ now: number }>, db) =>
  db
    .selectFrom('loose_object')
    .selectAll()
    .where('due_at', '<=', p.now)
    .orderBy('due_at')
    .limit(sql.lit(BATCH_ROWS)),
)

export function blobStoreFailure(cause: unknown): Error {
  if (cause instanceof XRPCError) return cause
  return unavailable('The blob store is failing or full', 'BlobStoreUnavailable', cause)
}

/** Hands staged bytes over to a blob row, in that row's transaction. */
export async function claimStaged(
  { tx, now }: WriteContext,
  { storageKey }: StagedBlob,
): Promise<void> {
  if (await tx.run(deleteLoose, { storage_key: storageKey, due_after: now })) return
  throw unavailable('The upload took too long and has been cleared away', 'UploadExpired')
}

/** Queues bytes for deletion, in the transaction that disowns them. */
export async function disown(tx: Writer, owner: string, storage_key: string): Promise<void> {
  await tx.pipeline(upsertLoose, { storage_key, owner, due_at: 0 })
}

/** Every object has a row before its first byte and until after its last, so a crash leaks none. */
export class LooseObjects {
  constructor(
    private readonly db: Database,
    private readonly storage: BlobStorage,
    private readonly transactor: Transactor,
  ) {}

  /** An error of `source` is passed on as it is. */
  async stage(
    owner: string,
    source: AsyncIterable<Uint8Array>,
    options?: WriteOptions,
  ): Promise<StagedBlob> {
    const key = await this.transactor.keyOf(owner)
    const storageKey = newStorageKey()
    const row = { storage_key: storageKey, owner, due_at: this.transactor.clock.now() + STAGING_MS }
    await this.db.write((tx) => tx.run(upsertLoose, row), options)
    const hash = createHash('sha256')
    let size = 0
    let sourceError: unknown
    async function* measure(): AsyncIterable<Uint8Array> {
      try {
        for await (const chunk of source) {
          hash.update(chunk)
          size += chunk.length
          yield chunk
        }
      } catch (error) {
        // The blob store may not be listening for errors yet, so the stream ends and the error is thrown later.
        sourceError = error
      }
    }
    const failure = await this.storage
      .put(owner, storageKey, key ? encryptStream(key.forBlob(storageKey), measure()) : measure())
      .then(() => sourceError, blobStoreFailure)
    if (failure) {
      await this.discard({ owner, storageKey })
      throw failure
    }
    const cid = cidForRawHash(hash.digest()).toString()
    return { owner, storageKey, size, cid, seal: key?.blobTag(cid, storageKey) ?? '' }
  }

  /** Deletes staged bytes, unless a blob row has claimed them. What fails is left to the sweep. */
  async discard({ owner, storageKey }: Pick<StagedBlob, 'owner' | 'storageKey'>): Promise<void> {
    const storage_key = storageKey
    try {
      if (await this.db.write((tx) => tx.run(expireLoose, { storage_key }))) {
        await this.#delete([{ owner, storage_key }])
      }
    } catch {
      // The row is still there.
    }
  }

  async deleteDue(stopped?: AbortSignal): Promise<void> {
    while (!stopped?.aborted) {
      const due = await this.db.all(selectDue, { now: this.transactor.clock.now() })
      if (due.length === 0) return
      await this.#delete(due)
    }
  }

  async #delete(objects: Omit<LooseObject, 'due_at'>[]): Promise<void> {
    const failures = new Map<string, unknown>()
    for (const { owner, storage_key } of objects) {
      await this.storage
        .delete(owner, storage_key)
        .catch((error) => failures.set(storage_key, error))
    }
    await this.db.write(async (tx) => {
      for (const { owner, storage_key } of objects) {
        // Still due, but behind the others.
        if (failures.has(storage_key))
          await tx.run(upsertLoose, { owner, storage_key, due_at: this.transactor.clock.now() })
        else await tx.run(deleteLoose, { storage_key, due_after: -1 })
      }
    })
    for (const error of failures.values()) throw error
  }
}
