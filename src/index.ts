import type { PDS } from '@atproto/pds'
import { type Pear, install } from './server/install.js'
import type { PearOptions } from './server/settings.js'

export type * from './server/hook-types.js'
export type { Clock } from './server/util/clock.js'
export type { Pear, PearOptions }

/**
 * Adds private data to a PDS. Call it between `PDS.create` and `start`, or in `onCreated`.
 *
 * It never takes the public PDS down: if Pear cannot run, `network.habitat.*` answers 503, and
 * the cause is in the log and in the result's `failure`. So the promise never rejects. A second
 * call for the same PDS gives the first one's result, and ignores its options.
 *
 * @example
 * await PDS.run({ onCreated: (pds) => installPear(pds, { quotaBytes: 5e9 }) })
 */
export function installPear(pds: PDS, options?: PearOptions): Promise<Pear> {
  return install(pds, options)
}
