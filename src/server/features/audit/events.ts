import { randomUUID } from 'node:crypto'
import { collectionUri, recordUri } from '../../../protocol/ids.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import { insertBatch } from '../../store/sql/tables.js'
import type { EntryEvent, WriteEvent } from '../../store/write-events.js'

export type AccessEvent = Schema['access_event']

export const insertEvent = statement((p: Slots<AccessEvent>, db) =>
  db
    .insertInto('access_event')
    .values(
      pick(
        p,
        'owner',
        'at',
        'id',
        'actor',
        'action',
        'collection',
        'uri',
        'subject',
        'is_read',
        'role',
      ),
    )
    .onConflict((conflict) => conflict.doNothing()),
)

const insertChanges = insertBatch('access_event', [
  'owner',
  'at',
  'id',
  'actor',
  'action',
  'collection',
  'uri',
  'subject',
  'is_read',
  'role',
])

const processId = randomUUID().slice(0, 8)
let eventCount = 0

type Change = Pick<AccessEvent, 'action' | 'uri'> &
  Partial<Pick<AccessEvent, 'collection' | 'subject' | 'role'>>

/** Listens to writes, and logs each change of access and all that others write. */
export async function logAccessChanges(write: OwnerWrite): Promise<void> {
  const { tx, owner, actor, now } = write
  for (const event of write.events) {
    const change = changeIn(event, write)
    if (!change) continue
    const { action, uri, collection = '', subject = null, role = null } = change
    // The count keeps events of one millisecond in order.
    const id = `${(eventCount++).toString(36).padStart(8, '0')}${processId}`
    await tx.gather(insertChanges, {
      owner,
      at: now,
      id,
      actor,
      action,
      uri,
      collection,
      subject,
      role,
      is_read: 0,
    })
  }
}

function changeIn(event: WriteEvent, { owner, actor }: OwnerWrite): Change | undefined {
  const isByOwner = actor === owner
  switch (event.kind) {
    case 'roster':
      return { action: event.action, uri: event.clique, subject: event.member, role: event.role }
    case 'invite':
      return { action: `${event.action}Invite`, uri: event.clique, role: event.role }
    case 'clique':
      return event.action === 'create'
        ? undefined
        : { action: `${event.action}Clique`, uri: event.clique }
    case 'record':
      return isByOwner ? undefined : { ...event, uri: recordUri({ ...event, owner }) }
    case 'blob':
      return isByOwner ? undefined : { action: 'uploadBlob', uri: '', subject: event.cid }
    case 'entry':
      return entryChange(event, owner, isByOwner)
    case 'collection': {
      const { action, collection, rkey } = event
      const uri = rkey ? recordUri({ owner, collection, rkey }) : collectionUri(owner, collection)
      return action === 'reindex' ? undefined : { action, collection, uri }
    }
    case 'members':
      return undefined
  }
}

function entryChange(event: EntryEvent, owner: string, isByOwner: boolean): Change | undefined {
  const { action, collection, rkey, effect, grantee: subject, role } = event
  // The allows that come and go with someone else's record are part of that write.
  if (action === 'expire' || (!isByOwner && effect === 'allow')) return undefined
  const uri = rkey ? recordUri({ owner, collection, rkey }) : collectionUri(owner, collection)
  const target = { collection, uri, subject }
  if (action === 'remove')
    return { ...target, action: effect === 'allow' ? 'removeAllow' : 'removeDeny' }
  return effect === 'allow'
    ? { ...target, action: 'allow', role }
    : { ...target, action: isByOwner ? 'deny' : 'keepDeny' }
}
