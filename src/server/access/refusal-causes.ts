// Says why a write that has been refused was refused, to someone who may know that. It allows nothing.

import { isValidTid } from '@atproto/syntax'
import type { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { type RecordKey, cliqueOwner, isClique } from '../../protocol/ids.js'
import { forbidden } from '../errors.js'
import type { Reader } from '../store/sql/database.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { hasBlocked } from './blocks.js'
import { rankIn, roleTooLow } from './clique-access.js'
import { historyByKey, pastState } from './past-state.js'
import { STRANGER, may } from './policy.js'
import { type Principal, mayRead } from './rule.js'
import {
  type Attempt,
  roleFor,
  selectContributedCliques,
  selectOpenClique,
} from './write-access.js'

/** A record's entries end after it does, so at this change they were all still there. */
const selectLastChange = statement(
  (p: Slots<RecordKey>, _, dialect) => sql<{ seq: number; at: number }>`
    select h.seq, h.at from ${historyByKey('h', dialect)}
    where h.owner = ${p.owner} and h.collection = ${p.collection} and h.rkey = ${p.rkey}
      and h.grantee = '' and ${dialect.via('history_by_key', 'h')}
    order by h.seq desc limit 1`,
)
const selectCouldRead = statement(
  (
    p: Slots<RecordKey & { reader: string; seq: number; time: number; cliques: string[] }>,
    _,
    dialect,
  ) =>
    sql<{ could_read: number | boolean }>`
      select ${mayRead(p, pastState(p.reader, p, dialect))} as could_read`,
)

/** For a key with no record: whether the history shows one that the reader's present cliques or own DID opened. */
export async function wasDeletedFrom(
  tx: Reader,
  { reader }: Principal,
  key: RecordKey,
): Promise<boolean> {
  const { owner } = key
  const last = await tx.first(selectLastChange, key)
  if (!last || (await hasBlocked(tx, owner, reader))) return false
  const cliques = (await tx.all(selectContributedCliques, { owner, reader })).map(
    ({ clique }) => clique,
  )
  const then = { ...key, reader, seq: last.seq, time: last.at, cliques }
  return Boolean((await tx.first(selectCouldRead, then))!.could_read)
}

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
