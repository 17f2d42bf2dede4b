import { network } from '../../../codegen/index.js'
import type { Feature } from '../../protocol/features.js'
import type { Outbound } from '../host/outbound.js'
import { withDeadline } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'
import { errorNameOf, outageOf, outputOf } from './answers.js'

const REUSE_MS = 10 * 60_000
const RECENT_MS = 60_000
const TIMEOUT_MS = 4000

const describe = network.habitat.server.describeServer.main

/** What other hosts can do. They are asked with no token, so one without Pear learns nothing. */
export class HostFeatures {
  readonly #known = new BoundedMap<string, { at: number; features?: string[] }>(10_000)
  readonly #asking = new Map<string, Promise<string[] | undefined>>()

  constructor(private readonly outbound: Outbound) {}

  /** Undefined for a host without Pear. One that lacks Pear, or what is needed, is left alone for a while. */
  async of(origin: string, needs?: Feature): Promise<string[] | undefined> {
    const known = this.#known.get(origin)
    const isEnough = known?.features && (!needs || known.features.includes(needs))
    return known && (isEnough || Date.now() - known.at < REUSE_MS)
      ? known.features
      : this.ask(origin)
  }

  /** As `of`, but at most a minute old, since a host can go back to an earlier release. */
  async recent(origin: string): Promise<string[] | undefined> {
    const known = this.#known.get(origin)
    return known && Date.now() - known.at < RECENT_MS ? known.features : this.ask(origin)
  }

  /** Rejects if the host is down. */
  ask(origin: string): Promise<string[] | undefined> {
    const asking =
      this.#asking.get(origin) ??
      withDeadline(TIMEOUT_MS, (signal) => this.#ask(origin, signal)).finally(() =>
        this.#asking.delete(origin),
      )
    this.#asking.set(origin, asking)
    return asking
  }

  forget(origin: string): void {
    this.#known.delete(origin)
  }

  async #ask(origin: string, signal: AbortSignal): Promise<string[] | undefined> {
    const response = await this.outbound.send({ origin, path: `/xrpc/${describe.nsid}`, signal })
    let features: string[] | undefined
    if (response.status === 200) {
      const description = outputOf(describe, response)
      // A host-wide token is addressed to the origin. A host that knows itself by another would refuse it.
      features = (description.features ?? []).filter(
        (name) => name !== 'watches' || description.origin === origin,
      )
    } else if (![400, 401, 404, 501].includes(response.status) || !errorNameOf(response)) {
      // Only a PDS's own refusal shows that it lacks Pear. A proxy's page shows nothing.
      throw outageOf(response)
    }
    this.#known.set(origin, { at: Date.now(), features })
    return features
  }
}
