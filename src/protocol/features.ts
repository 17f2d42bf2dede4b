/** What `describeServer` lists, so that a caller sends nothing that an older host would ignore. */
export const FEATURES = [
  'privateScopes',
  'lineage',
  'watches',
  'roles',
  'patches',
  'pushes',
  'queries',
  'history',
  'restoreInClique',
  'direct',
  'homes',
  'people',
  'transactions',
  'cliqueUnits',
] as const

export type Feature = (typeof FEATURES)[number]

/** Whether a pushed write is of a kind that came with the feature `transactions`. */
export function needsTransactions(write: { action: string; seenPaths?: boolean }): boolean {
  return write.action === 'transaction' || write.action === 'undelete' || !!write.seenPaths
}
