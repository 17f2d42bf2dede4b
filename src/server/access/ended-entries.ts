// The history has a row for each write of a record, and no index tells ended entries from those rows.
// If the rule searched it for each version, judging a record's versions would take quadratic time.
import { type Expression, type RawBuilder, sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import type { Reader } from '../store/sql/database.js'
import { int, matches, type Slots, statement, text } from '../store/sql/statement.js'
import { pacer } from '../util/async.js'
import { type FoundEntries, historyByKey } from './past-state.js'
import { NAMES_GROUP } from './rule.js'

const CHANGES_PER_STEP = 2000

/** The newest of a record's earlier versions. */
export interface VersionRange {
  before: number
  /** Empty for any. */
  cid: string
  /** How many are judged. Holds let a record have any number, and each takes a run of the rule. */
  among: number
}

interface Ended {
  seq: number
  born_seq: number
}

export function isAsked(p: Slots<RecordKey & VersionRange>): RawBuilder<boolean> {
  return sql`${matches(p, 'owner', 'collection', 'rkey')} and (${text(p.cid)} = '' or cid = ${p.cid})`
}

/** The versions, with the changes at which `maySeeVersion` applies the rule. */
const selectJudged = statement(
  (p: Slots<RecordKey & VersionRange>) => sql<{
    at: number
    seq: number
    deletion_seq: number | null
  }>`
    select at, seq, (
      select x.seq from version x where x.owner = v.owner and x.collection = v.collection
        and x.rkey = v.rkey and x.at = v.until and x.cid = '') as deletion_seq
    from version v where ${isAsked(p)} and at < ${p.before} order by at desc limit ${int(p.among)}`,
)

const selectLastChange = statement(
  (p: Slots<Omit<RecordKey, 'rkey'>>) =>
    sql<{ seq: number }>`select seq from collection where ${matches(p, 'owner', 'collection')}`,
)

const selectEnded = statement(
  (p: Slots<RecordKey & { reader: string; after: number; through: number }>, _, dialect) => {
    const at = (rkey: Expression<string>): RawBuilder<unknown> => sql`
      select seq, born_seq from ${historyByKey('e', dialect)}
      where ${matches(p, 'owner', 'collection')} and rkey = ${rkey} and ${dialect.via('history_by_key', 'e')}
        and seq > ${p.after} and seq <= ${p.through}
        and born_seq is not null and (grantee = ${p.reader} or ${NAMES_GROUP})`
    return sql<Ended>`${at(p.rkey)} union all ${at(sql`''`)}`
  },
)

/** The ended entries that could name a reader, on one record and its collection. It reads each change once. */
export class EndedEntries {
  readonly #found: Ended[] = []
  /** The changes that have been read. */
  #searched?: { after: number; through: number }

  constructor(
    private readonly db: Reader,
    private readonly key: RecordKey,
    private readonly reader: string,
  ) {}

  /** What `maySeeVersion` needs for these versions and no others, and the time of each. */
  async forVersions(range: VersionRange): Promise<{ found: FoundEntries; times: number[] }> {
    const rows = await this.db.all(selectJudged, { ...this.key, ...range })
    const seqs = rows.flatMap(({ seq, deletion_seq }) => [seq, deletion_seq ?? seq])
    return { found: await this.#presentAt(seqs), times: rows.map(({ at }) => at) }
  }

  async #presentAt(seqs: number[]): Promise<FoundEntries> {
    const { db, key, reader } = this
    if (seqs.length === 0 || reader === key.owner) return { endedSeqs: [], searchedThrough: 0 }
    if (!this.#searched) {
      const through = (await db.first(selectLastChange, key))?.seq ?? 0
      this.#searched = { after: through, through }
    }
    const searched = this.#searched
    const [first, last] = [Math.min(...seqs), Math.max(...seqs)]
    const pause = pacer()
    while (searched.after > first) {
      const step = { after: searched.after - CHANGES_PER_STEP, through: searched.after }
      this.#found.push(...(await db.all(selectEnded, { ...key, reader, ...step })))
      searched.after = step.after
      await pause()
    }
    const present = this.#found
      .filter(({ born_seq, seq }) => born_seq <= last && seq > first)
      .filter(({ born_seq, seq }) => seqs.some((one) => born_seq <= one && seq > one))
    return { endedSeqs: present.map(({ seq }) => String(seq)), searchedThrough: searched.through }
  }
}
