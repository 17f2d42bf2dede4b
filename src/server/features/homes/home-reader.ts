import type { XRPCError } from '@atproto/xrpc-server'
import type { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import type { Caller } from '../../access/callers/caller.js'
import {
  type Stewardships,
  concernsCaller,
  selectHomeOfSteward,
} from '../../access/callers/stewardships.js'
import { invalid } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import { type Home, collectionsOfHome, isMoving, selectStewards } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import type { Clock } from '../../util/clock.js'
import { KEPT_MS, readSecrets, selectFounded } from './home-rows.js'

export type HomeView = Plain<network.habitat.home.defs.Home>

/** To anyone but its stewards, a home looks like one that does not exist. */
export function homeNotFound(): XRPCError {
  return invalid('You are a steward of no such home on this host', 'HomeNotFound')
}

export async function requireStewarded(tx: Reader, caller: Caller, owner: string): Promise<Home> {
  const home = await tx.first(selectHomeOfSteward, { owner, did: caller.did })
  if (!home || !concernsCaller(home, caller)) throw homeNotFound()
  return home
}

/** Also one that has left, since this host is where the person's devices look for it. */
export function ownAmong<H extends Home>(founded: H[]): H | undefined {
  return founded.find(({ is_own, state }) => is_own && state !== 'reserved')
}

/** What an operator may see of a home too. */
export function summaryOf(home: Home, now: number): Omit<HomeView, '$type' | 'stewards' | 'isOwn'> {
  const { state, destination } = home
  const isClosed = state === 'deleted' || state === 'left'
  const status = isMoving(home, now) ? 'moving' : state === 'erased' ? 'left' : state
  return {
    did: home.owner,
    collections: collectionsOfHome(home),
    status: home.taken_down ? 'takendown' : status,
    erasesAt: isClosed ? new Date(home.since + KEPT_MS).toISOString() : undefined,
    movedTo: status === 'moving' || status === 'left' ? destination : undefined,
  }
}

export async function viewOf(tx: Reader, home: Home, now: number): Promise<HomeView> {
  const stewards = await tx.all(selectStewards, home)
  const rotationKeys = stewards.flatMap(({ did, rotation_key: key }) =>
    key ? { steward: did, key } : [],
  )
  return {
    ...summaryOf(home, now),
    name: (await readSecrets(tx, home.owner))?.name,
    stewards: stewards.map(({ did }) => did),
    isOwn: home.is_own === 1 || undefined,
    rotationKeys: rotationKeys.length > 0 ? rotationKeys : undefined,
  }
}

/** Shows homes to their stewards. */
export class HomeReader {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly stewardships: Stewardships,
    private readonly limiter: AccountLimiter,
    private readonly clock: Clock,
  ) {}

  async get(caller: Caller, owner: string): Promise<HomeView> {
    return this.#view(await requireStewarded(this.db, caller, owner))
  }

  list(caller: Caller): Promise<{ homes: HomeView[]; own?: string }> {
    return this.limiter.run(caller.did, async () => {
      const homes: HomeView[] = []
      const pause = pacer()
      for (const home of await this.stewardships.homesOf(caller)) {
        if (!home.is_muted) homes.push(await this.#view(home))
        await pause()
      }
      const own = ownAmong(await this.db.all(selectFounded, { founder: caller.did }))
      return { homes, own: own?.owner }
    })
  }

  async #view(home: Home): Promise<HomeView> {
    // Nobody tells a new host that a move is done. It finds out when it is asked.
    const hasArrived =
      home.state === 'arriving' && (await this.directory.isDataHere(home.owner).catch(() => false))
    return viewOf(this.db, hasArrived ? { ...home, state: 'open' } : home, this.clock.now())
  }
}
