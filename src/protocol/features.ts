import { hasEscapes } from './patch.js'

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
  'finding',
  'documents',
] as const

export type Feature = (typeof FEATURES)[number]

interface PushedWrite {
  action: string
  patch?: object
  seenPaths?: boolean
  writes?: { patch?: object }[]
}

/** What a host must have to take these writes. Each of the three comes with those before it. */
export function featureOfPush(writes: PushedWrite[]): Feature {
  if (writes.flatMap((write) => write.writes ?? [write]).some(({ patch }) => hasEscapes(patch)))
    return 'finding'
  const isLater = ({ action, seenPaths }: PushedWrite): boolean =>
    action === 'transaction' || action === 'undelete' || !!seenPaths
  return writes.some(isLater) ? 'transactions' : 'pushes'
}
