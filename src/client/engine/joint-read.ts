import { MOST_FEEDS_TOGETHER } from '../tuning.js'
import type { ChangePage, ChangesParams } from '../types.js'
import type { Remote, Target } from './remote.js'

/** Makes one call of the reads that begin in the same turn and go to the same host. The host answers them from one instant. */
export class JointRead {
  readonly #calls = new Map<string | undefined, Joined>()

  constructor(private readonly remote: Remote) {}

  async listChanges(target: Target, params: ChangesParams): Promise<ChangePage | undefined> {
    const { feeds, pages } = this.#calls.get(target.owner) ?? this.#begin(target)
    const place = feeds.push(params) - 1
    const all = await pages
    // If the call fails or brings nothing, each feed finds out alone what is wrong.
    const isStuck = all?.every(({ changes }) => changes.length === 0) && all[place]?.hasMore
    return (!isStuck && all?.[place]) || this.remote.listChanges(target, params, false)
  }

  #begin(target: Target): Joined {
    const feeds: ChangesParams[] = []
    const send = (): Promise<ChangePage[]> => {
      this.#calls.delete(target.owner)
      return this.remote.listChangesTogether(target, feeds.slice(0, MOST_FEEDS_TOGETHER))
    }
    const joined = {
      feeds,
      pages: Promise.resolve()
        .then(send)
        .catch(() => undefined),
    }
    this.#calls.set(target.owner, joined)
    return joined
  }
}

interface Joined {
  feeds: ChangesParams[]
  pages: Promise<ChangePage[] | undefined>
}
