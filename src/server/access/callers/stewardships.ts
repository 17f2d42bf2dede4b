import { sql } from 'kysely'
import { isPlcDid } from '../../formats/plc.js'
import type { Directory } from '../../peers/directory.js'
import { HOME_HEAD, type Home, collectionsOfHome, homeMoving } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Clock } from '../../util/clock.js'
import type { Caller } from './caller.js'
import { HomeScopes } from './home-scopes.js'
import { isInScope } from './scopes.js'

export type StewardedHome = Home & { is_muted: number }

/** Longer than a client trusts that a home is still on its user's own host. */
const JUST_LEFT_MS = 60_000

export const selectHomeOfSteward = statement(
  (p: Slots<{ owner: string; did: string }>) => sql<Home>`
    select ${HOME_HEAD} from steward s cross join home h
    where s.owner = ${p.owner} and s.did = ${p.did} and h.owner = ${p.owner}`,
)
export const selectHomesOfSteward = statement(
  (p: Slots<{ did: string }>, _, dialect) => sql<StewardedHome>`
    select ${HOME_HEAD},
      (select count(*) from mute where mute.owner = s.did and mute.did = s.owner) as is_muted
    from steward s ${dialect.lookUp('home h', sql`h.owner = s.owner`)}
    where s.did = ${p.did} and ${dialect.via('steward_by_did', 's')} order by s.owner`,
)

/** Whether an app may know of a home. A person's own takes every collection, so any app may. */
export function concernsCaller(home: Home, { scopes }: Caller): boolean {
  return (
    home.is_own === 1 || collectionsOfHome(home).some((nsid) => isInScope(scopes.collections, nsid))
  )
}

/** The caller with the home's powers. From here on, the access rule takes them for the owner. */
export function actingFor(home: Home, steward: Caller): Caller {
  const { scopes, whileIdle } = steward
  return {
    did: home.owner,
    hasSession: true,
    isDeactivated: false,
    scopes: home.is_own ? scopes : new HomeScopes(scopes, collectionsOfHome(home)),
    steward,
    whileIdle,
  }
}

/** The one place where a person gets a home's powers over its data. It asks the store each time. */
export class Stewardships {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly clock: Clock,
  ) {}

  /** The caller as they are, unless they are a steward of `owner` and it is open to them. */
  async actAs(caller: Caller, owner: string, { isImport = false } = {}): Promise<Caller> {
    if (!this.#mayBeSteward(caller) || owner === caller.did || !isPlcDid(owner)) return caller
    const home = await this.db.first(selectHomeOfSteward, { owner, did: caller.did })
    if (!home || !concernsCaller(home, caller)) return caller
    const isOpen =
      (await this.directory.isActiveHere(owner)) ||
      (isImport && home.state === 'arriving' && !home.taken_down)
    // Passed on to the new host, the call would be a mere member's, and a write could be refused for good.
    if (!isOpen && caller.hasSession && this.#hasJustLeft(home)) throw homeMoving()
    return isOpen ? actingFor(home, caller) : caller
  }

  /** The homes that concern the caller's app, in any state. Whoever reads them must still route to each. */
  async homesOf(caller: Caller): Promise<StewardedHome[]> {
    if (!this.#mayBeSteward(caller)) return []
    const homes = await this.db.all(selectHomesOfSteward, { did: caller.did })
    return homes.filter((home) => concernsCaller(home, caller))
  }

  #hasJustLeft({ state, since }: Home): boolean {
    return state === 'leaving' || (state === 'left' && this.clock.now() - since < JUST_LEFT_MS)
  }

  #mayBeSteward({ hasMarkers, isDeactivated }: Caller): boolean {
    return hasMarkers === true && !isDeactivated && this.directory.homes.mayExist
  }
}
