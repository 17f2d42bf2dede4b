import { createHash } from 'node:crypto'
import { cidForRawHash } from '@atproto/lex-data'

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
