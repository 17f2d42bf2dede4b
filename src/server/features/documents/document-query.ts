// Reads a document's log. Whoever calls these has asked the rule.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { invalidCursor } from '../../errors.js'
import { reading } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { selectByKey } from '../../store/sql/tables.js'
import { type Document, type UpdateHead } from './document-rows.js'

export type UpdateRow = Schema['document_update']

/** How far a reader has come. */
export interface Position {
  /** Changes when `seq` can no longer be compared with earlier values. */
  epoch: string
  seq: number
  /** As the reader was last told. */
  canWrite: boolean
}

type Place = Pick<UpdateHead, 'owner' | 'document' | 'seq'> & { is_snapshot?: 0 }

const PAGE = { rows: 1000, bytes: 400_000 }
const NEWEST_FOR_EDITORS = 2000

const isUpdateOf = (p: Slots<Place>) => sql`${matches(p, 'owner', 'document')} and is_snapshot = 0`

export const selectLiveDocument = statement(
  (p: Slots<RecordKey>) => sql<Document & { epoch: string }>`
    select *, (select epoch from collection where ${matches(p, 'owner', 'collection')}) as epoch
    from document where ${matches(p, 'owner', 'collection', 'rkey')} and deleted_at = 0`,
)

const selectRow = reading('document_update', selectByKey('document_update'))

/** The first update after `seq`, and those after it that fit in a page. */
const selectPage = reading(
  'document_update',
  statement(
    (p: Slots<Place>) => sql<UpdateRow>`
      select seq, author, at, stamp, data from document_update
      where ${isUpdateOf(p)} and seq > ${p.seq} and seq <= ${p.seq} + ${sql.lit(PAGE.rows)}
        and total <= (select total + ${sql.lit(PAGE.bytes)} from document_update where ${isUpdateOf(p)} and seq = ${p.seq} + 1)
      order by seq`,
  ),
)

const selectEditors = statement(
  (p: Slots<Place>) => sql<{ author: string; at: number }>`
    select author, max(at) as at from document_update
    where ${isUpdateOf(p)} and seq > ${p.seq} group by author order by 2 desc`,
)

/** A restore from a backup changes the collection's epoch. */
export function epochOf(document?: Document & { epoch: string }): string {
  if (!document) return ''
  return hash('sha256', `${document.epoch} ${document.id} ${document.rewinds}`, 'base64url').slice(
    0,
    12,
  )
}

/** It need not be sealed, since no position shows more than a first read does. */
export function cursorOf({ epoch, seq, canWrite }: Position): string {
  return `${epoch}.${seq}.${canWrite ? 'w' : 'r'}`
}

export function parseCursor(cursor: string): Position {
  const [, epoch, seq, role] = /^([\w-]*)\.(\d{1,15})\.([rw])$/.exec(cursor) ?? []
  if (epoch === undefined) throw invalidCursor()
  return { epoch, seq: Number(seq), canWrite: role === 'w' }
}

/** The next rows after `seq`. Before the snapshot, that is the snapshot: nobody is sent what it has replaced. */
export async function readPage(
  tx: Reader,
  { owner, id, seq: last, snapshot_seq }: Document,
  seq: number,
): Promise<{ rows: UpdateRow[]; hasSnapshot: boolean }> {
  const hasSnapshot = seq < snapshot_seq
  const place = { owner, document: id, seq: Math.max(seq, snapshot_seq) }
  const [snapshot, updates] = await Promise.all([
    hasSnapshot ? tx.all(selectRow, { ...place, is_snapshot: 1 }) : [],
    place.seq < last ? tx.all(selectPage, { ...place, is_snapshot: 0 }) : [],
  ])
  return { rows: [...snapshot, ...updates], hasSnapshot }
}

export function editorsOf(
  tx: Reader,
  { owner, id, seq }: Document,
): Promise<{ author: string; at: number }[]> {
  return tx.all(selectEditors, { owner, document: id, seq: seq - NEWEST_FOR_EDITORS })
}
