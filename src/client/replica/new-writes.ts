// Turns an app's calls into writes for the engine, for a replica's own methods and for transactions.
import { recordUri } from '../../protocol/ids.js'
import type { Patch } from '../../protocol/patch.js'
import type { Asked } from '../engine/drafts.js'
import { newTid } from '../engine/ids.js'
import type { Intent } from '../engine/writes.js'
import { toWire } from '../keys.js'
import type { CreateOptions, DeleteOptions, PatchOptions } from './types.js'

export function creating(
  user: string,
  collection: string,
  value: unknown,
  { rkey = newTid(), ...place }: CreateOptions = {},
): Asked {
  const { repo: owner = user, grantees } = toWire(place)
  const uri = recordUri({ owner, collection, rkey })
  const { clique } = place
  return { action: 'create', uri, value, clique, grantees: grantees as Intent['grantees'] }
}

export function patching(uri: string, patch: Patch, { ifUnchanged }: PatchOptions = {}): Asked {
  return { action: 'patch', uri, patch, ifUnchanged: ifUnchanged || undefined }
}

export function deleting(uri: string, options?: DeleteOptions): Asked {
  return { action: 'delete', uri, ifUnchanged: options?.ifUnchanged || undefined }
}
