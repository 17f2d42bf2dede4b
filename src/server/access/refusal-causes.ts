// Says why a write that has been refused was refused, to someone who may know that. It allows nothing.

import { isValidTid } from '@atproto/syntax'
import type { XRPCError } from '@atproto/xrpc-server'
import { type RecordKey, cliqueOwner, isClique } from '../../protocol/ids.js'
import { forbidden } from '../errors.js'
import type { Reader } from '../store/sql/database.js'
import { rankIn, roleTooLow } from './clique-access.js'
import { STRANGER, may } from './policy.js'
import type { Principal } from './rule.js'
import { type Attempt, roleFor, selectOpenClique } from './write-access.js'

/** Undefined if the cause is not theirs to know. */
export async function causeOfRefusal(
  tx: Reader,
  principal: Principal,
  { action, grants = [] }: Attempt,
  key: RecordKey,
  old?: { created_by: string; taken_down: number },
): Promise<XRPCError | undefined> {
  const { reader: did } = principal
  const clique = grants[0]?.grantee ?? ''
  if (action === 'create' && isClique(clique) && cliqueOwner(clique) === key.owner) {
    const rank = await rankIn(tx, clique, did)
    if (rank === STRANGER) return undefined
    if (!may(rank, 'createRecord')) return roleTooLow(rank, 'createRecord')
    if (grants.length > 1)
      return forbidden('Only the owner can share a record. Name just its clique')
    if (!isValidTid(key.rkey))
      return forbidden(
        "Only the owner can choose a record's key freely. Leave it out, or use a TID",
      )
    const { collections } = (await tx.first(selectOpenClique, { clique, owner: key.owner, did }))!
    if (JSON.parse(collections).includes(key.collection)) return undefined
    return forbidden(
      `The clique is not open for ${key.collection}. Its owner's app has yet to add that`,
    )
  }
  if (!old || old.taken_down || action === 'create') return undefined
  const rank = await roleFor(tx, principal, key)
  const isOwn = old.created_by === did
  const needed =
    action === 'restore' ? 'useVersions' : isOwn ? 'changeOwnRecord' : 'changeOthersRecord'
  return rank === STRANGER || may(rank, needed) ? undefined : roleTooLow(rank, needed)
}
