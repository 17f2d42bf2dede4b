import { sql } from 'kysely'
import { deletionOf } from '../../../features/documents/document-purge.js'
import {
  type Document,
  appendUpdates,
  documentAt,
  reattachDocument,
  liveKey,
  sizeOf,
} from '../../../features/documents/document-rows.js'
import { parseBase64 } from '../../../features/documents/document-writer.js'
import { receivedAtOf } from '../../../features/indexes/queried.js'
import type { Reader } from '../../../store/sql/database.js'
import { type Slots, statement } from '../../../store/sql/statement.js'
import type { WriteContext } from '../../../store/write-context.js'
import type { ItemOf } from '../file/format.js'

type Item = ItemOf<'documents'>

/** Past this, an update may be added a second time, which costs only its bytes. */
const COMPARED = 20_000

const selectKnown = statement(
  (p: Slots<Document>) => sql<{ stamp: string; size: number }>`
    select stamp, size from document_update
    where owner = ${p.owner} and document = ${p.id} and is_snapshot = 0 and seq > ${p.seq} - ${sql.lit(COMPARED)}
    union all select stamp, size from document_update
    where owner = ${p.owner} and document = ${p.id} and is_snapshot = 1`,
)

/** Brings in the file's documents. Updates merge in any order, so those that this copy lacks go at the end of its log. */
export class DocumentAdditions {
  /** For the document that is being read: how many updates with each stamp and size it had before. */
  #known?: { id: string; counts: Map<string, number> }

  /** `items` are of one document. */
  async add(ctx: WriteContext, items: Item[]): Promise<void> {
    const { owner } = ctx
    const { collection, rkey, deletedAt: deleted_at = 0, receivedAt = 0 } = items[0]!
    const key = { owner, collection, rkey, deleted_at }
    if (!(await (deleted_at ? deletionOf(ctx.tx, key) : isOfRecordHere(ctx, items[0]!)))) return
    if (!deleted_at) await reattachDocument(ctx, key, receivedAt)
    const document = await documentAt(ctx, key)
    const counts = await this.#countsOf(ctx.tx, document)
    const updates = items.flatMap(({ data: given, updatedBy = owner, at, stamp = '' }) => {
      const data = parseBase64(given)
      const name = `${stamp} ${sizeOf(data)}`
      const count = counts.get(name) ?? 0
      if (count > 0) counts.set(name, count - 1)
      const author = updatedBy === owner ? '' : updatedBy
      return count > 0 ? [] : { data, author, at: Math.min(at, ctx.now), stamp }
    })
    if (updates.length > 0) await appendUpdates(ctx, document, updates)
  }

  async #countsOf(tx: Reader, document: Document): Promise<Map<string, number>> {
    if (this.#known?.id === document.id) return this.#known.counts
    const counts = new Map<string, number>()
    for (const { stamp, size } of await tx.all(selectKnown, document))
      counts.set(`${stamp} ${size}`, (counts.get(`${stamp} ${size}`) ?? 0) + 1)
    this.#known = { id: document.id, counts }
    return counts
  }
}

/** Another record at that key may have other readers. */
async function isOfRecordHere(ctx: WriteContext, item: Item): Promise<boolean> {
  const head = await ctx.head(item)
  if (!head || !item.receivedAt) return false
  if (receivedAtOf(head) === item.receivedAt) return true
  // An import may have given the record an earlier time. A later one is of a record that was made, or restored, since.
  if (head.received_at < item.receivedAt) return head.cid === item.cid
  const { received_at } = await documentAt(ctx, liveKey(head))
  return received_at === item.receivedAt
}
