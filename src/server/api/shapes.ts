import type { network } from '../../../codegen/index.js'
import { recordUri, toGrantee } from '../../protocol/ids.js'
import type { Plain } from '../../protocol/plain.js'
import { type Role, roleAt } from '../../protocol/roles.js'
import { invalid } from '../errors.js'
import type { Entry, Grant } from '../features/grants/entries.js'
import type { GrantChange } from '../features/grants/grant-writer.js'
import type { TimedVerdict } from '../features/grants/verdicts.js'
import type { ReadableRecord } from '../features/records/record-query.js'
import type { Change } from '../features/sync/change.js'
import type { FeedAnswer } from '../features/sync/live-feed.js'
import {
  formatMicros,
  parseCollection,
  parseEntryKey,
  parseGrantees,
} from '../formats/identifiers.js'
import { RawJson } from './http/respond.js'

/** Written out by hand, since this runs for every listed record. No identifier or time needs escaping. */
export function recordJson(
  record: ReadableRecord & { transaction?: number },
  as: 'record' | 'listed' | 'change',
): RawJson {
  const { owner, cid, json, updatedAt, grantees } = record
  let text = `{"uri":"${recordUri(record)}","cid":"${cid}","value":${json}`
  text += `,"createdBy":"${record.createdBy || owner}","updatedBy":"${record.updatedBy || owner}"`
  if (record.clique) text += `,"clique":"${record.clique}"`
  if (record.receivedAt) text += `,"receivedAt":"${formatMicros(record.receivedAt)}"`
  if (record.transaction) text += `,"transaction":${record.transaction}`
  if (as === 'record') text += `,"role":"${roleAt(record.role ?? 0)}"`
  if (as === 'listed') text += `,"updatedAt":"${formatMicros(updatedAt)}"`
  if (as === 'change') text += `,"action":"put","did":"${owner}"`
  if (grantees) text += `,"permissions":${JSON.stringify(grantees.map(granteeOf))}`
  return new RawJson(`${text}}`)
}

export function changeJson(change: Change): RawJson {
  if (change.action === 'put') return recordJson(change, 'change')
  const { action, owner: did } = change
  const more = action === 'remove' && { uri: recordUri(change), transaction: change.transaction }
  return new RawJson(JSON.stringify({ action, did, ...more }))
}

function granteeOf({ grantee, expiresAt }: Grant): object {
  return { ...toGrantee(grantee), expiresAt: expiresAt && new Date(expiresAt).toISOString() }
}

export function permissionOf(entry: Entry): Plain<network.habitat.permissions.defs.Permission> {
  const { grantee, collection, rkey, effect, expires_at } = entry
  const expiresAt = expires_at === null ? undefined : new Date(expires_at).toISOString()
  return {
    grantee,
    collection,
    rkey,
    effect,
    expiresAt,
    role: effect === 'allow' ? roleAt(entry.role) : undefined,
  }
}

/** The fields that listAccess and listReach share. */
export function verdictOf({ role, decidedBy, until, nextRole }: TimedVerdict): {
  role?: Role
  decidedBy?: Plain<network.habitat.permissions.defs.Permission>
  until?: string
  nextRole?: Role
} {
  return {
    role: role === undefined ? undefined : roleAt(role),
    decidedBy: decidedBy && permissionOf(decidedBy),
    until: until === undefined ? undefined : new Date(until).toISOString(),
    nextRole: nextRole === undefined ? undefined : roleAt(nextRole),
  }
}

export function parseGrantChange(
  input: network.habitat.permissions.removePermission.$InputBody,
): GrantChange {
  const { grantee, grantees, effect = 'allow' } = input
  if ((grantee === undefined) === (grantees === undefined))
    throw invalid('Give either grantees or grantee')
  return {
    collection: parseCollection(input.collection),
    rkey: parseEntryKey(input.rkey),
    grantees: parseGrantees(grantees ?? [grantee!]),
    effect,
  }
}

export function ifAny<T>(items: T[]): T[] | undefined {
  return items.length > 0 ? items : undefined
}

export function feedPageJson({ changes, cursor, hasMore, ...lists }: FeedAnswer): RawJson {
  const named = Object.entries(lists).filter(([, list]) => list.length > 0)
  const fields = { cursor, hasMore, ...Object.fromEntries(named) }
  return RawJson.with(fields, 'changes', RawJson.list(changes.map(changeJson)))
}
