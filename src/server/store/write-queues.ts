import { breathe } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'

const LARGEST_GROUP = 64
/** A group waits for as long as more writes keep coming in, up to this. */
const LINGER = { ms: 3, quietTurns: 3 }
/** A group that takes longer, as when it waits for a lock, holds up no other owner. */
const PATIENCE_MS = 25

/** Decides whose waiting writes share a transaction. An owner is in one at a time, so their writes stay in order. */
export class WriteQueues<Job> {
  readonly #queues = new Map<string, Job[]>()
  /** Owners who have writes waiting, and none under way. */
  readonly #ready = new Set<string>()
  readonly #apartUntil = new BoundedMap<string, number>(10_000)
  #added = 0
  #isDraining = false

  /** `commit` takes its jobs itself, and never rejects. */
  constructor(private readonly commit: (owners: string[]) => Promise<void>) {}

  add(owner: string, job: Job): void {
    this.#added++
    if (this.#queues.get(owner)?.push(job)) return
    this.#queues.set(owner, [job])
    this.#ready.add(owner)
    void this.#drain()
  }

  /** The owner's part of a group of this many owners. */
  take(owner: string, owners = 1): Job[] {
    return this.#queues.get(owner)!.splice(0, Math.ceil(LARGEST_GROUP / owners))
  }

  /** The owner's next group, and those for `ms` after it, have nobody else in them. `jobs` go first. */
  keepApart(owner: string, jobs: Job[] = [], ms = 0): void {
    this.#queues.get(owner)!.unshift(...jobs)
    this.#apartUntil.set(owner, Date.now() + ms)
  }

  async #drain(): Promise<void> {
    if (this.#isDraining) return
    this.#isDraining = true
    while (this.#ready.size > 0) {
      await this.#linger()
      const shared: string[] = []
      for (const owner of this.#ready) {
        this.#ready.delete(owner)
        if (this.#isApart(owner)) void this.#run([owner])
        else if (shared.push(owner) === LARGEST_GROUP) break
      }
      if (shared.length === 0) continue
      await new Promise((resolve) => {
        const timer = setTimeout(resolve, PATIENCE_MS)
        void this.#run(shared).then(() => resolve(clearTimeout(timer)))
      })
    }
    this.#isDraining = false
  }

  async #linger(): Promise<void> {
    const end = performance.now() + LINGER.ms
    for (let quiet = 0; quiet < LINGER.quietTurns && performance.now() < end;) {
      const before = this.#added
      await breathe()
      quiet = this.#added === before ? quiet + 1 : 0
    }
  }

  async #run(owners: string[]): Promise<void> {
    await this.commit(owners)
    for (const owner of owners) {
      if (this.#queues.get(owner)!.length > 0) this.#ready.add(owner)
      else this.#queues.delete(owner)
    }
    void this.#drain()
  }

  #isApart(owner: string): boolean {
    const until = this.#apartUntil.get(owner)
    if (until !== undefined && until <= Date.now()) this.#apartUntil.delete(owner)
    return until !== undefined
  }
}
