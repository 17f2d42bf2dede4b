// Carries out a write that the judge has allowed.

import { recordUri } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import type { WriteContext } from '../../store/write-context.js'
import { createClique } from '../cliques/clique-life.js'
import { restoreDocument } from '../documents/document-rows.js'
import { type Grant, putEntry } from '../grants/entries.js'
import { removeRecord, storeRecord } from './record-rows.js'
import type { WriteResult } from './record-writes.js'
import { keepingVersion } from './version-retention.js'
import type { Plan } from './write-plan.js'

export async function applyPlan(
  ctx: WriteContext,
  caller: Caller,
  plan: Plan,
): Promise<WriteResult> {
  const { key, old, content, newClique, retention, isUnchanged } = plan
  const uri = recordUri(key)
  const withVersion = (change: () => Promise<void>): Promise<void> =>
    old && retention ? keepingVersion(ctx, old, retention, !content, change) : change()

  if (!content) {
    if (old) await withVersion(() => removeRecord(ctx, old, retention !== undefined))
    return { uri }
  }

  // The grants come first, so that this version counts as made while their grantees could read.
  const clique = newClique && (await createClique(ctx, newClique, { madeBy: caller.scopes.app }))
  const grants: Grant[] = clique ? [{ grantee: clique }] : plan.grants
  for (const { grantee, expiresAt, role } of grants)
    await putEntry(ctx, { ...key, grantee }, 'allow', { expiresAt, role })

  const { cid, json, validationStatus } = content
  const stored = {
    ...key,
    cid,
    json,
    blobCids: content.blobs.map((blob) => blob.cid),
    clique: plan.grants.find(({ role }) => role === RANK.writer)?.grantee,
    created_by: plan.createdBy,
  }
  if (!isUnchanged) await withVersion(() => storeRecord(ctx, stored, old))
  if (!old && plan.versionAt) await restoreDocument(ctx, key, plan.versionAt)
  const isRestore = plan.createdBy !== undefined
  return {
    uri,
    cid,
    validationStatus,
    clique: isRestore ? (stored.clique ?? (old?.clique || undefined)) : clique,
  }
}
