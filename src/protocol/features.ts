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
] as const

export type Feature = (typeof FEATURES)[number]
