import { randomUUID } from 'node:crypto'
import { collectionUri, recordUri } from '../../../protocol/ids.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, pick, statement } from '../../store/sql/statement.js'
import { bufferedInsert, columnsOf } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import type { EntryEvent, WriteEvent } from '../../store/write-events.js'
import { pacer } from '../../util/async.js'

export type AccessEvent = Schema['access_event']

export const insertEvent = statement((p: Slots<AccessEvent>, db) =>
  db
    .insertInto('access_event')
    .values(pick(p, ...columnsOf('access_event')))
    .onConflict((conflict) => conflict.doNothing()),
)

const insertChanges = bufferedInsert('access_event')

const processId = randomUUID().slice(0, 8)
let eventCount = 0

type LoggedAction = Pick<AccessEvent, 'action' | 'uri'> &
  Partial<Pick<AccessEvent, 'collection' | 'subject' | 'role'>>

/** Listens to writes, and logs each change of access and all that others write. */
export async function logAccessChanges(ctx: WriteContext): Promise<void> {
  const { tx, owner, actor, now } = ctx
  const pause = pacer()
  for (const event of ctx.events) {
    await pause()
    const change = loggedActionOf(event, ctx)
    if (!change) continue
    const { action, uri, collection = '', subject = null, role = null } = change
    // The count keeps events of one millisecond in order.
    const id = `${(eventCount++).toString(36).padStart(8, '0')}${processId}`
    await tx.buffer(insertChanges, {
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

function loggedActionOf(
  event: WriteEvent,
  { owner, actor, isByOwner }: WriteContext,
): LoggedAction | undefined {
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
      return actor === owner ? undefined : { ...event, uri: recordUri({ ...event, owner }) }
    case 'document': {
      // Edits are too many to log each, so the read log notes them by the hour.
      const uri = recordUri({ ...event, owner })
      return event.action === 'rewind' ? { ...event, action: 'rewindDocument', uri } : undefined
    }
    case 'blob':
      return actor === owner ? undefined : { action: 'uploadBlob', uri: '', subject: event.cid }
    case 'entry':
      return entryAction(event, owner, isByOwner)
    case 'collection': {
      const { action, collection, rkey } = event
      const uri = rkey ? recordUri({ owner, collection, rkey }) : collectionUri(owner, collection)
      return action === 'reindex' ? undefined : { action, collection, uri }
    }
    case 'block':
      return { action: event.action, uri: '', subject: event.did }
    case 'home':
      return { action: event.action, uri: '', subject: event.steward }
    case 'members':
      return undefined
  }
}

function entryAction(
  event: EntryEvent,
  owner: string,
  isByOwner: boolean,
): LoggedAction | undefined {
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
