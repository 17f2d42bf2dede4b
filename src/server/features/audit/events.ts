import { randomUUID } from 'node:crypto'
import type { OwnerWrite } from '../../store/ledger.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'

export type AccessEvent = Schema['access_event']

export const insertEvent = statement((p: Slots<AccessEvent>, db) =>
  db
    .insertInto('access_event')
    .values(
      pick(p, 'owner', 'at', 'id', 'actor', 'action', 'collection', 'uri', 'subject', 'is_read'),
    )
    .onConflict((conflict) => conflict.doNothing()),
)

const processId = randomUUID().slice(0, 8)
let eventCount = 0

/** Logs a change of a grant or a clique, in the transaction that makes it. */
export async function logOwnerEvent(
  { tx, owner, now }: OwnerWrite,
  event: Pick<AccessEvent, 'action' | 'collection' | 'uri' | 'subject'>,
): Promise<void> {
  // The count keeps events of one millisecond in order.
  const id = `${(eventCount++).toString(36).padStart(8, '0')}${processId}`
  await tx.run(insertEvent, { ...event, owner, at: now, id, actor: owner, is_read: 0 })
}
