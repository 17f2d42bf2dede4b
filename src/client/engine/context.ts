import type { LocalState } from './local-state.js'
import type { Remote } from './remote.js'

/** What the parts that talk to hosts have in common. */
export interface SyncContext {
  did: string
  /** The name of this page load's queue. */
  client: string
  state: LocalState
  remote: Remote
  stopped: AbortSignal
  /** Whether this tab keeps the connection. If not, it makes only the calls that `sync` waits for. */
  isActive(): boolean
  /** After each try at a host, whatever came of it. */
  onStep(): void
}
