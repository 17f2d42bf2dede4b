// On a PDS without Pear, the user's DID stands for their own home, in records' URIs and in cliques' ids.
import { ownerPrefix } from '../stores/store.js'
import { seenBy } from './ids.js'
import type { Intent } from './writes.js'

export function readdressed(name: string, did: string, home?: string): string {
  const isOwn = name.startsWith(ownerPrefix(did)) || name.startsWith(`clique:${did}/`)
  return home && isOwn ? name.replace(did, home) : name
}

export function readdressedIntent(intent: Intent, did: string, home?: string): Intent {
  if (!home) return intent
  const { uri, clique, grantees, value, patch } = intent
  const at = (name: string): string => readdressed(name, did, home)
  return {
    ...intent,
    uri: at(uri),
    ...(value && { value: withLinks(value, did, home) }),
    ...(patch && { patch: withLinks(patch, did, home) }),
    ...(clique && { clique: at(clique) }),
    ...(grantees && {
      grantees: grantees.map((one) => ('clique' in one ? { ...one, clique: at(one.clique) } : one)),
    }),
  }
}

/** Nobody else could follow a URI or an id that has the user's DID. */
function withLinks<T>(json: T, did: string, home: string): T {
  const text = JSON.stringify(json)
  if (!text.includes(`${did}/`)) return json
  return JSON.parse(text, (_, one) =>
    typeof one === 'string' && !/\s/.test(one) ? readdressed(one, did, home) : one,
  )
}

/** For a whole queue, in order. A write that names the value before it goes on doing so. */
export function readdressedIntents(intents: Intent[], did: string, home?: string): Intent[] {
  const latest = new Map<string, [was: Intent, is: Intent]>()
  return intents.map((intent) => {
    const moved = { ...readdressedIntent(intent, did, home) }
    const [was, is] = latest.get(intent.uri) ?? []
    if (was && intent.seen === seenBy(intent, was.value)) moved.seen = seenBy(moved, is!.value)
    latest.set(intent.uri, [intent, moved])
    return moved
  })
}
