/**
 * Does the work of `withNewOrigin` for a store that was restored, at the time `at`, in a format with no lineage.
 * Otherwise an export from before the rollback would seem to have deleted all that was written after it.
 */
export function lineageAfterRollback(at: number): string[] {
  const isRestored = `created_at < ${at}`
  const stamp = (table: string, isLater: string): string =>
    `update "${table}" set stamp = '${at}.1' where ${isLater}`
  const restoredOwners = `(select owner from account where ${isRestored})`
  const laterEvents = `access_event where owner in ${restoredOwners} and is_read = 0 and at >= ${at}`
  return [
    `update account set origin = ${at}, clock = 1, seen = '[[' || created_at || ',0]]' where ${isRestored}`,
    stamp('record', `owner in ${restoredOwners} and updated_at >= ${at * 1000}`),
    // The history may have been pruned. An allow can then be lost, but never a deny.
    stamp(
      'entry',
      `owner in ${restoredOwners} and (effect = 'deny' or (owner, collection, seq) in
        (select owner, collection, seq from history where at >= ${at}))`,
    ),
    stamp('clique', `clique in (select uri from ${laterEvents})`),
    stamp('member', `(clique, did) in (select uri, subject from ${laterEvents})`),
  ]
}
