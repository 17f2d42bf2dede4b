// Which queued writes go in one push, and in what form.
import { type Feature, featureOfPush } from '../../protocol/features.js'
import { CLIQUE_COLLECTION } from '../../protocol/ids.js'
import { parseUri } from '../keys.js'
import { BATCH_BYTES } from '../tuning.js'
import { byteLength } from '../values.js'
import type { Push } from './remote.js'
import type { SavedWrite, Unanswered } from './writes.js'

type Pushed = Push['writes'][number]

/**
 * The first of one owner's writes, up to about `most`, and up to one that `mustWait`. They are of one queue and
 * need one feature, since a refusal of the request is for them all. At most the last has files, and a clique goes alone.
 */
export function firstBatch(
  writes: Unanswered[],
  most: number,
  mustWait: (write: Unanswered) => boolean,
): Unanswered[] {
  const batch: Unanswered[] = []
  let bytes = 0
  let needs: Feature | undefined
  for (const unit of unitsOf(writes)) {
    if (unit.some(mustWait)) break
    bytes += byteLength(JSON.stringify(toPushed(unit)))
    needs ??= featureFor(unit)
    const fits = bytes <= BATCH_BYTES && batch.length + unit.length <= most
    if (batch[0] && !(fits && batch[0].client === unit[0]!.client && needs === featureFor(unit)))
      break
    batch.push(...unit)
    if (needs === 'cliqueUnits' || unit.some(({ intent }) => intent.files)) break
  }
  return batch
}

/** Each is one write, or all of a transaction's. */
export function* unitsOf<W extends SavedWrite>(writes: W[]): Generator<W[]> {
  for (let start = 0, end = 0; start < writes.length; start = end) {
    const { n, client } = writes[start]!
    while (writes[end]?.n === n && writes[end]!.client === client) end++
    yield writes.slice(start, end)
  }
}

export function featureFor(unit: SavedWrite[]): Feature {
  if (collectionOf(unit[0]!) === CLIQUE_COLLECTION) return 'cliqueUnits'
  return featureOfPush([toPushed(unit)])
}

export function collectionOf({ intent }: SavedWrite): string {
  return parseUri(intent.uri).collection
}

export function toPushed(unit: SavedWrite[]): Pushed {
  const writes = unit.map(({ intent }) => {
    const { action, uri, value, patch, grantees, seen, ifUnchanged } = intent
    const { collection, rkey } = parseUri(uri)
    const record = action === 'create' || action === 'put' ? value : undefined
    const seenPaths = patch && ifUnchanged
    return { action, collection, rkey, record, patch, grantees, seen, seenPaths }
  })
  const { n } = unit[0]!
  return (unit.length > 1 ? { n, action: 'transaction', writes } : { n, ...writes[0] }) as Pushed
}
