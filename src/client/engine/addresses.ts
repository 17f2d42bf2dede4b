// On a PDS without Pear, the user's DID stands for their own home, in records' URIs and in cliques' ids.
import { ownerPrefix } from '../stores/store.js'
import type { Intent } from './writes.js'

export function readdressed(name: string, did: string, home?: string): string {
  const isOwn = name.startsWith(ownerPrefix(did)) || name.startsWith(`clique:${did}/`)
  return home && isOwn ? name.replace(did, home) : name
}

export function readdressedIntent(intent: Intent, did: string, home?: string): Intent {
  if (!home) return intent
  const { uri, clique, grantees } = intent
  const at = (name: string): string => readdressed(name, did, home)
  return {
    ...intent,
    uri: at(uri),
    ...(clique && { clique: at(clique) }),
    ...(grantees && {
      grantees: grantees.map((one) => ('clique' in one ? { ...one, clique: at(one.clique) } : one)),
    }),
  }
}
