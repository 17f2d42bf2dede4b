// Applies the rule to what hangs on a record: its document, and who is present in it.
import type { RecordKey } from '../../protocol/ids.js'
import { invalid } from '../errors.js'
import { lookupHead } from '../store/lookups.js'
import type { Reader } from '../store/sql/database.js'
import { roleTooLow } from './clique-access.js'
import { type Action, STRANGER, may } from './policy.js'
import type { ResolvedPrincipal } from './principals.js'
import { assertAllowed, changeAction, roleFor } from './write-access.js'

/** Throws unless the record exists and they may read it, or with `mustChange`, change it. Resolves to whether they may. */
export async function assertReachesRecord(
  tx: Reader,
  resolved: ResolvedPrincipal,
  key: RecordKey,
  { now, mustChange = false }: { now: number; mustChange?: boolean },
): Promise<boolean> {
  const [head, rank] = await Promise.all([
    tx.first(lookupHead.one, key),
    roleFor(tx, { ...resolved, now }, key),
  ])
  const record = head?.taken_down ? undefined : head
  const needed: Action = changeAction(record, resolved.reader)
  const isEnough = (one: number): boolean =>
    mustChange && record ? may(one, needed) : one !== STRANGER
  // A clique whose host is down may give them more, and then this is an outage.
  if (resolved.unanswered.length > 0 || rank === STRANGER)
    await assertAllowed(resolved, now, async (principal) =>
      isEnough(await roleFor(tx, principal, key)),
    )
  if (!record) throw invalid('There is no such record', 'RecordNotFound')
  if (!isEnough(rank)) throw roleTooLow(rank, needed)
  return may(rank, needed)
}
