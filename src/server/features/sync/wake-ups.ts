import { cliqueOwner, collectionUri, recordUri } from '../../../protocol/ids.js'
import { WriteContext } from '../../store/write-context.js'
import type { WriteEvent } from '../../store/write-events.js'
import { membersTopic } from '../cliques/clique-reader.js'
import { isForeignClique } from '../grants/entries.js'

/** Listens to writes, and wakes the feeds that may have something to say once the write commits. */
export function wakeFeeds({ tx, owner, events, deferredTopics }: WriteContext): void {
  for (const topic of events.flatMap((event) => topicsOf(event, owner))) {
    if (deferredTopics) deferredTopics.add(topic)
    else tx.signal(topic)
  }
}

function topicsOf(event: WriteEvent, owner: string): string[] {
  // A member's DID wakes them, and those who read what the member grants to this clique.
  if (event.kind === 'members') return [...event.dids, membersTopic(event.clique)]
  // Only those who follow the document, and none of the collection's feeds.
  if (event.kind === 'document') return [recordUri({ ...event, owner })]
  if (event.kind === 'home') return event.steward ? [owner, event.steward] : [owner]
  if (event.kind === 'block') return [owner, event.did]
  if (event.kind === 'roster') return [membersTopic(event.clique)]
  if (event.kind === 'clique')
    return event.action === 'create' ? [owner] : [event.clique, membersTopic(event.clique)]
  if (event.kind === 'invite' || event.kind === 'blob' || event.kind === 'collection') return []
  const topics = [collectionUri(owner, event.collection)]
  if (event.kind === 'entry' && event.isFirstInCollection) {
    // Its readers may not be watching this owner yet.
    topics.push(event.grantee)
    if (isForeignClique(event.grantee, owner)) topics.push(cliqueOwner(event.grantee))
  }
  return topics
}
