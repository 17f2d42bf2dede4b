import { sql } from 'kysely'
import { type Principal, isBlocked } from '../../access/rule.js'
import { matchingShares } from '../../access/shares.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'

/** How far a replica has read one owner's collection, with what the rule needs to judge its reader as of then. */
export interface Watermark {
  seq: number
  time: number
  /** The cliques that the reader was in and that had entries. `anyone` counts as one. */
  cliques: string[]
  /** Whether the collection's own entries allowed the reader. */
  isOpen: boolean
  /** The first expiry after `time`, or 0. Until then, only a write changes anything. */
  nextExpiry: number
}

/** One owner's collection as it is now. */
export interface CollectionHead {
  epoch: string
  seq: number
  prunedSeq: number
  nextExpiry: number
  /** For each grantee that matches the reader, the change since which it has had entries. */
  grantees: Map<string, number>
}

type Query = Principal & { owners: string[]; collection: string }

const selectCounters = statement(
  (p: Slots<Query>, _, dialect) =>
    sql<{
      owner: string
      epoch: string
      seq: number
      pruned_seq: number
      next_expiry: number | null
    }>`
      select c.owner, c.epoch, c.seq, c.pruned_seq, (
        select e.expires_at from entry e
        where e.owner = c.owner and e.collection = c.collection and e.expires_at > ${p.now}
        order by e.expires_at limit 1) as next_expiry
      from ${dialect.itemsOf(p.owners)} o
        ${dialect.lookUp('collection c', sql`c.owner = o.value and c.collection = ${p.collection}`)}
      where not ${isBlocked(sql`c.owner`, p.reader, dialect)}`,
)
const selectGrantees = statement(
  (p: Slots<Query>, _, dialect) => sql<{ owner: string; grantee: string; first_seq: number }>`
    select owner, grantee, first_seq from ${matchingShares(p, dialect)} matching`,
)

/** An owner who has blocked the reader has none, so the feed drops all of theirs. */
export async function readCollectionHeads(
  tx: Reader,
  principal: Principal,
  owners: string[],
  collection: string,
): Promise<Map<string, CollectionHead>> {
  const query = { ...principal, owners, collection }
  const heads = new Map<string, CollectionHead>()
  for (const { owner, epoch, seq, pruned_seq, next_expiry } of await tx.all(
    selectCounters,
    query,
  )) {
    heads.set(owner, {
      epoch,
      seq,
      prunedSeq: pruned_seq,
      nextExpiry: next_expiry ?? 0,
      grantees: new Map(),
    })
  }
  for (const { owner, grantee, first_seq } of await tx.all(selectGrantees, query)) {
    heads.get(owner)?.grantees.set(grantee, first_seq)
  }
  return heads
}
