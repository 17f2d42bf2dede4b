import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

const BYTES_BETWEEN_COLLECTIONS = 4_000_000

let collect: ((options: { type: 'minor' }) => void) | undefined
let pending = 0

/**
 * When a collection finds a whole batch of rows alive, V8 makes every later batch in its old
 * generation, where a long transfer leaves hundreds of megabytes of garbage. This turns that off.
 */
export function keepBatchesYoung(): void {
  setFlagsFromString('--no-allocation-site-pretenuring')
}

/**
 * Notes buffers that a transfer is done with. V8 does not count their bytes towards its young
 * generation, so left alone they pile up by the hundred megabytes and end in a full collection.
 */
export function noteSpentBytes(bytes: number): void {
  if ((pending += bytes) < BYTES_BETWEEN_COLLECTIONS) return
  pending = 0
  if (!collect) {
    setFlagsFromString('--expose-gc')
    collect = runInNewContext('gc')
  }
  collect?.({ type: 'minor' })
}
