// Who may be told of a record's last change, such as its deletion. It allows no read and no write.

import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import type { Reader } from '../store/sql/database.js'
import { type Slots, int, statement } from '../store/sql/statement.js'
import { hasBlocked } from './blocks.js'
import { wasInClique } from './past-access.js'
import { historyByKey, pastState } from './past-state.js'
import { mayRead } from './rule.js'

type Then = RecordKey & { reader: string; seq: number; time: number; cliques: string[] }

/** A record's entries end after it does, so at this change they were all still there. */
const selectLastChange = statement(
  (p: Slots<RecordKey>, _, dialect) => sql<{ seq: number; at: number }>`
    select h.seq, h.at from ${historyByKey('h', dialect)}
    where h.owner = ${p.owner} and h.collection = ${p.collection} and h.rkey = ${p.rkey}
      and h.grantee = '' and ${dialect.via('history_by_key', 'h')}
    order by h.seq desc limit 1`,
)
const selectCouldRead = statement((p: Slots<Then>, _, dialect) => {
  const isInClique = wasInClique(p.reader, sql`${int(p.time)} * 1000`, dialect)
  return sql<{ could_read: number | boolean }>`
    select ${mayRead(p, { ...pastState(p.reader, p, dialect), isInClique })} as could_read`
})

/** Whether the history shows that they could read the record then. */
export async function sawLastChange(tx: Reader, reader: string, key: RecordKey): Promise<boolean> {
  const last = await tx.first(selectLastChange, key)
  if (!last || (await hasBlocked(tx, key.owner, reader))) return false
  const then = { ...key, reader, seq: last.seq, time: last.at, cliques: [] }
  return Boolean((await tx.first(selectCouldRead, then))!.could_read)
}
