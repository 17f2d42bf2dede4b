// Asks the rule what it says of one person at one key, why, and for how long.

import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import { type Principal, currentState, roleOf, verdict } from '../../access/rule.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import { type Entry, selectEntry } from './entries.js'

export interface Verdict {
  /** Missing if they may not read. */
  role?: Rank
  /** Missing for the owner, for a block, and if no entry matches. */
  decidedBy?: Entry
  isBlocked?: true
}

export interface TimedVerdict extends Verdict {
  /** When an expiry changes the role. */
  until?: number
  nextRole?: Rank
}

/** Entries that take over from one another with the same role. Past this, the time given is too early. */
const MOST_EXPIRIES = 20

const selectVerdict = statement((p: Slots<RecordKey & Principal>, _, dialect) => {
  const state = currentState(p, dialect)
  return sql<{ role: Rank | null; verdict: string | null; is_blocked: number | boolean }>`
    select ${roleOf(p, state)} as role, ${verdict(p, state)} as verdict, ${state.isBlockedBy(p.owner)} as is_blocked`
})

export async function verdictFor(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
): Promise<Verdict> {
  const row = (await tx.first(selectVerdict, { ...principal, ...key }))!
  if (row.is_blocked) return { isBlocked: true }
  const [, grantee, rkey = ''] = row.verdict?.split(' ') ?? []
  const role = row.role ?? undefined
  if (!grantee || principal.reader === key.owner) return { role }
  return { role, decidedBy: await tx.first(selectEntry, { ...key, rkey, grantee }) }
}

/** Only the end of the deciding entry can change the answer, so the rule is asked again at each of those. */
export async function withExpiry(
  tx: Reader,
  principal: Principal,
  key: RecordKey,
  present: Verdict,
): Promise<TimedVerdict> {
  let now = present.decidedBy?.expires_at
  for (let count = 1; now; count++) {
    const next = await verdictFor(tx, { ...principal, now }, key)
    if (next.role !== present.role || count === MOST_EXPIRIES)
      return { ...present, until: now, nextRole: next.role }
    now = next.decidedBy?.expires_at
  }
  return present
}
