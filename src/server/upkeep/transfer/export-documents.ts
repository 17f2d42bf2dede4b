import { deletionOf, documentsOf } from '../../features/documents/document-purge.js'
import { readPage } from '../../features/documents/document-query.js'
import type { Document } from '../../features/documents/document-rows.js'
import { receivedAtOf } from '../../features/indexes/queried.js'
import { BATCH_BYTES, BATCH_ROWS } from '../../limits.js'
import { lookupHead } from '../../store/lookups.js'
import type { Reader } from '../../store/sql/database.js'
import { chunkedBySize } from '../../util/async.js'

/** The items of each page. What compactions have replaced stays behind. */
export async function* documentItems(
  tx: Reader,
  owner: string,
  collection: string,
): AsyncGenerator<object[]> {
  for await (const document of documentsOf(tx, { owner, collection })) {
    const record = await recordOf(tx, document)
    for (let seq = 0; record && seq < document.seq;) {
      const { rows } = await readPage(tx, document, seq)
      seq = rows.at(-1)!.seq
      const items = rows.map(({ data, author, at, stamp }) => ({
        collection,
        rkey: document.rkey,
        ...record,
        data,
        updatedBy: author || undefined,
        at,
        stamp,
      }))
      yield* chunkedBySize(items, BATCH_ROWS, BATCH_BYTES / 4, ({ data }) => data.length)
    }
  }
}

/** Undefined if the export leaves the record out. */
async function recordOf(tx: Reader, document: Document): Promise<object | undefined> {
  const deletedAt = document.deleted_at
  if (deletedAt)
    return (await deletionOf(tx, document))?.taken_down === 0 ? { deletedAt } : undefined
  const head = await tx.first(lookupHead.one, document)
  return head?.taken_down === 0 ? { cid: head.cid, receivedAt: receivedAtOf(head) } : undefined
}
