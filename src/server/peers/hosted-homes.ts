import { sql } from 'kysely'
import { isPlcDid } from '../formats/plc.js'
import { type Home, KEPT_STATES, selectHome } from '../store/homes.js'
import type { Database } from '../store/sql/database.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { chunked } from '../util/async.js'
import { BoundedMap } from '../util/bounded-map.js'

// Only "not a home" is remembered. A new home's DID is known to nobody before it exists.
const ABSENT_MS = 900

const selectAny = statement(() => sql`select 1 as one from home limit 1`)
const selectAmong = statement(
  (p: Slots<{ dids: string[] }>, _, dialect) => sql<{ owner: string }>`
    select h.owner from ${dialect.itemsOf(p.dids)} d ${dialect.lookUp('home h', sql`h.owner = d.value`)}`,
)
const openArrived = statement(
  (p: Slots<Pick<Home, 'owner' | 'signing_key'>>) => sql`
    update home set state = 'open', revision = revision + 1
    where owner = ${p.owner} and state = 'arriving' and signing_key = ${p.signing_key}`,
)

/** The homes whose data is on this host. For whether it still serves one, ask `Directory`. */
export class HostedHomes {
  readonly #absent = new BoundedMap<string, number>(50_000)

  /** Without `mayExist`, no call pays for a look at the table. */
  constructor(
    private readonly db: Database,
    readonly mayExist = true,
  ) {}

  static async open(db: Database, areOffered: boolean): Promise<HostedHomes> {
    return new HostedHomes(db, areOffered || (await db.first(selectAny, {})) !== undefined)
  }

  async get(did: string): Promise<Home | undefined> {
    if (!this.#mayBeHome(did)) return undefined
    const home = await this.getInAnyState(did)
    return home && KEPT_STATES.includes(home.state) ? home : undefined
  }

  /** Never cached. */
  async getInAnyState(did: string): Promise<Home | undefined> {
    const at = Date.now()
    const home = this.mayExist ? await this.db.first(selectHome, { owner: did }) : undefined
    if (home) this.#absent.delete(did)
    else this.#absent.set(did, at)
    return home
  }

  /** Rules out many DIDs in few queries, for the calls to `get` that follow. */
  async preload(dids: string[]): Promise<void> {
    const at = Date.now()
    const unknown = dids.filter((did) => this.#mayBeHome(did))
    for (const batch of chunked(unknown, 500)) {
      const homes = new Set((await this.db.all(selectAmong, { dids: batch })).map((h) => h.owner))
      for (const did of batch) if (!homes.has(did)) this.#absent.set(did, at)
    }
  }

  /** For an arriving home whose DID has come to name this host's key. */
  async noteArrived(home: Home): Promise<void> {
    await this.db.write(async (tx) => {
      await tx.lock(home.owner)
      if (await tx.run(openArrived, home)) tx.signal(home.owner)
    })
  }

  #mayBeHome(did: string): boolean {
    const isAbsent = Date.now() - (this.#absent.get(did) ?? 0) < ABSENT_MS
    return this.mayExist && !isAbsent && isPlcDid(did)
  }
}
