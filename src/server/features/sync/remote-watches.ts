import { hash, randomBytes } from 'node:crypto'
import { network } from '../../../../codegen/index.js'
import { RECHECK_MS } from '../../access/remote-memberships.js'
import type { RemoteHosts } from '../../peers/remote-hosts.js'
import { Watch } from '../../peers/watch.js'
import { nextTick } from '../../util/async.js'
import type { FeedKey } from './cursors.js'
import { type Place, sizeOfPlaces } from './remote-changes.js'

/** One reader's positions with some owners on one host. */
export interface RemoteGroup extends FeedKey {
  origin: string
  owners: Place[]
}

/** How the last pull of a group ended. */
export interface Pulled {
  unreachable: string[]
  hasFailed: boolean
}

interface Entry extends Pulled {
  key: string
  id: string
  origin: string
  waiters: Set<() => void>
  since: number
  retry?: NodeJS.Timeout
  linger?: NodeJS.Timeout
}

interface HostWatch {
  watch: Watch
  entries: number
  idle?: NodeJS.Timeout
}

// Long enough to outlast the gap between a replica's requests, also if some go to other processes.
const LINGER_MS = 120_000
const REFUSED_PULL_MS = 15_000
// Even if the host stays down: its accounts may have moved.
const LONGEST_OUTAGE_PAUSE_MS = 60_000
const MOST_ENTRIES = 100_000

/** Knows which remote feeds have had no hint since they were pulled, and so need no request. */
export class RemoteWatches {
  readonly #entries = new Map<string, Entry>()
  readonly #watches = new Map<string, HostWatch>()

  constructor(private readonly hosts: RemoteHosts) {}

  /** How the group's last pull ended, if nothing has been heard since. */
  ifQuiet(group: RemoteGroup): Pulled | undefined {
    return this.#entries.get(keyOf(group))
  }

  /** Calls `wake` when the group should be pulled again. Returns a way to stop. */
  wait(group: RemoteGroup, pulled: Pulled, wake: () => void): () => void {
    const key = keyOf(group)
    const known = this.#entries.get(key)
    // Another request for this reader may have pulled with a different outcome, which makes the watch stale.
    if (
      known &&
      (known.hasFailed !== pulled.hasFailed || `${known.unreachable}` !== `${pulled.unreachable}`)
    )
      this.#end(known)
    const entry = this.#entries.get(key) ?? this.#begin(key, group, pulled)
    entry.waiters.add(wake)
    clearTimeout(entry.linger)
    return () => {
      entry.waiters.delete(wake)
      if (entry.waiters.size > 0 || this.#entries.get(key) !== entry) return
      entry.linger = setTimeout(
        () => this.#end(entry),
        this.#entries.size > MOST_ENTRIES ? 0 : LINGER_MS,
      ).unref()
    }
  }

  stop(): void {
    for (const entry of this.#entries.values()) this.#end(entry)
    for (const origin of this.#watches.keys()) this.#drop(origin)
  }

  #begin(
    key: string,
    { reader, collection, origin, owners, namedOnly }: RemoteGroup,
    { unreachable, hasFailed }: Pulled,
  ): Entry {
    const id = randomBytes(9).toString('base64url')
    const entry: Entry = {
      key,
      id,
      origin,
      unreachable,
      hasFailed,
      waiters: new Set(),
      since: Date.now(),
    }
    this.#entries.set(key, entry)
    const host: HostWatch = this.#watches.get(origin) ?? {
      watch: new Watch(this.hosts, origin),
      entries: 0,
    }
    this.#watches.set(origin, host)
    host.entries++
    clearTimeout(host.idle)
    if (hasFailed) this.#awaitReturn(entry)
    else {
      host.watch.add({
        id,
        bytes: sizeOfPlaces(owners),
        describe: async () => {
          const token = await this.hosts.hostToken(
            reader,
            origin,
            network.habitat.internal.pullChanges.$nsid,
          )
          return { feed: { token, collection, owners, namedOnly }, unreachable }
        },
        onHint: () => this.#end(entry),
        onRefusal: () => this.#at(entry, nextTick(REFUSED_PULL_MS), () => this.#end(entry)),
      })
    }
    return entry
  }

  /** All who wait for a host that is down share one probe. */
  #awaitReturn(entry: Entry): void {
    this.#at(entry, nextTick(RECHECK_MS), () => {
      if (Date.now() - entry.since > LONGEST_OUTAGE_PAUSE_MS) return this.#end(entry)
      this.hosts.probe(entry.origin).then(
        () => this.#end(entry),
        () => this.#awaitReturn(entry),
      )
    })
  }

  #at(entry: Entry, time: number, act: () => void): void {
    if (this.#entries.get(entry.key) === entry)
      entry.retry = setTimeout(act, time - Date.now()).unref()
  }

  #end(entry: Entry): void {
    if (this.#entries.get(entry.key) !== entry) return
    this.#entries.delete(entry.key)
    clearTimeout(entry.retry)
    clearTimeout(entry.linger)
    const host = this.#watches.get(entry.origin)!
    host.watch.remove(entry.id)
    // Its readers are usually back in a moment, and the other host still knows the watch.
    if (--host.entries === 0)
      host.idle = setTimeout(() => this.#drop(entry.origin), LINGER_MS).unref()
    for (const wake of entry.waiters) wake()
  }

  #drop(origin: string): void {
    this.#watches.get(origin)?.watch.stop()
    this.#watches.delete(origin)
  }
}

function keyOf({ reader, collection, origin, owners, namedOnly }: RemoteGroup): string {
  return hash(
    'sha256',
    JSON.stringify([reader, collection, origin, owners, namedOnly]),
    'base64url',
  )
}
