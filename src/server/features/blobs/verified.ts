import { createHash } from 'node:crypto'
import { cidForRawHash } from '@atproto/lex-data'
import type { BlobStorage } from '../../host/blob-storage.js'
import type { BlobRow } from './blob-rows.js'

/** Holds back the last part until the whole has the right hash, so wrong bytes never arrive complete. */
export async function* verified(
  parts: AsyncIterable<Buffer> | Buffer[],
  cid: string,
  mismatch: () => Error,
): AsyncGenerator<Buffer> {
  const hash = createHash('sha256')
  let held: Buffer | undefined
  for await (const part of parts) {
    if (held) yield held
    hash.update((held = part))
  }
  if (cidForRawHash(hash.digest()).toString() !== cid) throw mismatch()
  if (held) yield held
}

/** A stored blob, for a copy that must be whole: a backup or an export. */
export async function readVerified(
  storage: BlobStorage,
  { owner, cid, storage_key }: BlobRow,
): Promise<AsyncIterable<Buffer>> {
  const damaged = (): Error =>
    new Error(`The object ${owner}/${storage_key} does not match its hash`)
  return verified(await storage.read(owner, storage_key), cid, damaged)
}
