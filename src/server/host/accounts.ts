import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'
import { chunked, pacer } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'
import type { Clock } from '../util/clock.js'

export type AccountStatus = 'active' | 'deactivated' | 'takendown'

export interface Account {
  did: string
  handle: string | null
  status: AccountStatus
}

type AccountRow = NonNullable<Awaited<ReturnType<AppContext['accountManager']['getAccount']>>>

// A change of status may take a second to count. The PDS's lookup costs more than a private read.
const FRESH_MS = 900
const EVERY_STATUS = { includeDeactivated: true, includeTakenDown: true }

/** The PDS's own accounts. For whose data is on this host, ask `Directory`. */
export class Accounts {
  readonly #cache = new BoundedMap<string, { at: number; account?: Account }>(50_000)

  constructor(
    private readonly ctx: AppContext,
    private readonly clock: Clock,
  ) {}

  async get(did: string): Promise<Account | undefined> {
    const cached = this.#cache.get(did)
    if (cached && this.clock.now() - cached.at < FRESH_MS) return cached.account
    return this.getFresh(did)
  }

  async getFresh(did: string): Promise<Account | undefined> {
    const at = this.clock.now()
    const row = await this.ctx.accountManager.getAccount(did as DidString, EVERY_STATUS)
    const account = row ? toAccount(row) : undefined
    this.#cache.set(did, { at, account })
    return account
  }

  /** Loads many accounts in few queries, for the calls to `get` that follow. */
  async preload(dids: string[]): Promise<void> {
    const at = this.clock.now()
    const stale = dids.filter((did) => at - (this.#cache.get(did)?.at ?? 0) >= FRESH_MS)
    const pause = pacer()
    for (const batch of chunked(stale, 500)) {
      const rows = await this.ctx.accountManager.getAccounts(batch as DidString[], EVERY_STATUS)
      for (const did of batch) {
        const row = rows.get(did as DidString)
        this.#cache.set(did, { at, account: row && toAccount(row) })
      }
      await pause()
    }
  }

  /** In any status, and also if it has moved away. */
  async has(did: string): Promise<boolean> {
    return (await this.get(did)) !== undefined
  }

  async didOfHandle(handle: string): Promise<string | undefined> {
    return (await this.ctx.accountManager.getAccount(handle as DidString, EVERY_STATUS))?.did
  }

  /** Tells of changes of status, from any process, about a second after they happen. */
  onStatusChange(listener: (did: string) => void): () => void {
    const onEvents = (events: { type: string; evt: object }[]): void => {
      for (const { type, evt } of events) {
        if (type !== 'account') continue
        const { did } = evt as { did: string }
        this.#cache.delete(did)
        listener(did)
      }
    }
    this.ctx.sequencer.on('events', onEvents)
    return () => void this.ctx.sequencer.off('events', onEvents)
  }
}

function toAccount({ did, handle, takedownRef, deactivatedAt }: AccountRow): Account {
  return {
    did,
    handle,
    status: takedownRef ? 'takendown' : deactivatedAt ? 'deactivated' : 'active',
  }
}
