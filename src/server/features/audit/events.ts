import { randomUUID } from 'node:crypto'
import { collectionUri, recordUri } from '../../../protocol/ids.js'
import type { OwnerWrite } from '../../store/ledger.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import type { WriteEvent } from '../../store/write-events.js'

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

type Change = Pick<AccessEvent, 'action' | 'collection' | 'uri' | 'subject'>

/** Listens to writes, and logs each change of access. */
export async function logAccessChanges({ tx, owner, now, events }: OwnerWrite): Promise<void> {
  for (const change of events.flatMap((event) => changesIn(event, owner))) {
    // The count keeps events of one millisecond in order.
    const id = `${(eventCount++).toString(36).padStart(8, '0')}${processId}`
    await tx.run(insertEvent, { ...change, owner, at: now, id, actor: owner, is_read: 0 })
  }
}

function changesIn(event: WriteEvent, owner: string): Change[] {
  if (event.kind === 'members') {
    const action = `${event.action}Member`
    return event.dids.map((subject) => ({ action, collection: '', uri: event.clique, subject }))
  }
  if (event.kind === 'clique' && event.action === 'delete') {
    return [{ action: 'deleteClique', collection: '', uri: event.clique, subject: null }]
  }
  if (event.kind !== 'entry' || event.action === 'expire') return []
  const { collection, rkey, effect } = event
  const uri = rkey ? recordUri({ owner, collection, rkey }) : collectionUri(owner, collection)
  const action = event.action === 'put' ? effect : effect === 'allow' ? 'removeAllow' : 'removeDeny'
  return [{ action, collection, uri, subject: event.grantee }]
}
