// Finds the entries of an earlier time for the rule: those that still stand, and ended ones in the history.
import { type Expression, type RawBuilder, sql } from 'kysely'
import type { Dialect } from '../store/sql/dialect.js'
import { type Slots, int } from '../store/sql/statement.js'
import type { AccessState, Target } from './rule.js'

/** The result of a search of the history for the ended entries that matter. */
export interface FoundEntries {
  endedSeqs: string[]
  /** The last change that was searched. The rule searches any later ones itself. */
  searchedThrough: number
}

/** Left to itself SQLite takes the primary key, and reads the later changes of the whole collection. */
export function historyByKey(alias: string, dialect: Dialect): RawBuilder<unknown> {
  return sql.raw(dialect.pinned('history_by_key', `history ${alias}`))
}

/**
 * The entries as they were, when the collection's history ended at `seq`.
 * Without `found`, each run of the rule reads every later change of the record.
 */
export function pastState(
  reader: Expression<string>,
  watermark: { seq: Expression<number>; time: Expression<number>; cliques: Expression<string[]> },
  dialect: Dialect,
  found?: Slots<FoundEntries> & Omit<Target, 'rkey'>,
): AccessState {
  const { seq, time, cliques } = watermark
  // `+ 0` here and `|| ''` below change no value. They keep the planners from making a range of that test.
  const wasPresent = sql<boolean>`e.born_seq <= ${seq} and e.seq + 0 > ${seq}`
  const searchedAfter = (start: Expression<number>): AccessState['entries'][number] => ({
    from: historyByKey('e', dialect),
    isPresent: sql`${wasPresent} and e.seq > ${start} and ${dialect.via('history_by_key', 'e')}`,
  })
  const lookedUp = ({ owner, collection, endedSeqs }: NonNullable<typeof found>) => ({
    from: sql`${dialect.itemsOf(endedSeqs)} ended ${dialect.lookUp(
      'history e',
      sql`e.owner = ${owner} and e.collection = ${collection} and e.seq = ${int(sql`ended.value`)}`,
    )}`,
    isPresent: wasPresent,
  })
  return {
    reader,
    time,
    entries: [
      { from: sql`entry e`, isPresent: sql`e.seq <= ${seq}` },
      ...(found ? [lookedUp(found), searchedAfter(found.searchedThrough)] : [searchedAfter(seq)]),
    ],
    isInClique: sql`e.grantee || '' in ${dialect.itemsOf(cliques)}`,
    role: sql`0`,
    isBlockedBy: () => sql`false`,
  }
}
