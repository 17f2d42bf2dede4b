import { sql } from 'kysely'
import { hasBlocked } from '../../access/blocks.js'
import type { Caller } from '../../access/callers/caller.js'
import { selectHomesOfSteward } from '../../access/callers/stewardships.js'
import { isCliqueOf } from '../../access/shares.js'
import { invalid } from '../../errors.js'
import { parsePublicKey } from '../../formats/plc.js'
import type { Directory } from '../../peers/directory.js'
import {
  type Home,
  assertHomeOpen,
  collectionsOfHome,
  homeTakenDown,
  selectHome,
  selectStewards,
} from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { limitExceeded } from './home-admission.js'
import { parseHomeCollections } from './home-details.js'
import type { HomePublisher } from './home-publisher.js'
import { type HomeView, requireStewarded, viewOf } from './home-reader.js'
import {
  addSteward,
  entering,
  readSecrets,
  removeSteward,
  saveHome,
  saveSecrets,
  upsertSteward,
} from './home-rows.js'
import { assertMayControlDid, assertSharesWhole } from './whole-home.js'

/** A DID lists five, and the host may need two. */
export const MOST_ROTATION_KEYS = 3
/** Each of a person's lists and feeds covers them all. */
const MOST_STEWARDSHIPS = 200

const selectMembership = statement(
  (p: Slots<{ owner: string; did: string }>, _, dialect) => sql`
    select 1 as one from member m ${dialect.lookUp('clique c', sql`c.clique = m.clique`)}
    where m.did = ${p.did} and ${isCliqueOf(sql`m.clique`, p.owner)} and ${dialect.via('member_by_did', 'm')}
      and c.deleted = 0 limit 1`,
)

/** Resolves to the changed row, or to nothing if there is no change. */
type Change = (ctx: WriteContext, home: Home) => Promise<Home | undefined>

export async function assertMayTakeOn(tx: Reader, did: string): Promise<void> {
  const homes = await tx.all(selectHomesOfSteward, { did })
  const held = homes.filter(({ state }) => state !== 'deleted' && state !== 'left')
  if (held.length < MOST_STEWARDSHIPS) return
  throw limitExceeded(
    `${did} is a steward of ${MOST_STEWARDSHIPS} homes here, and must leave or delete one first`,
  )
}

/** What stewards do to a home itself. */
export class HomeWriter {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly publisher: HomePublisher,
  ) {}

  update(
    caller: Caller,
    owner: string,
    { name, addCollections = [] }: { name?: string; addCollections?: string[] },
  ): Promise<HomeView> {
    return this.change(caller, owner, async (ctx, home) => {
      assertHomeOpen(home, ctx.now)
      const secrets = await readSecrets(ctx.tx, owner)
      if (name !== undefined && secrets) await saveSecrets(ctx, { ...secrets, name })
      ctx.events.push({ kind: 'home', action: 'updateHome' })
      if (home.is_own) return home
      const all = parseHomeCollections(caller, [...collectionsOfHome(home), ...addCollections])
      // Feeds of the new collections cover the home from now on.
      for (const { did } of await ctx.tx.all(selectStewards, home)) ctx.tx.signal(did)
      return { ...home, collections: JSON.stringify(all) }
    })
  }

  setStewards(caller: Caller, owner: string, dids: string[]): Promise<HomeView> {
    return this.change(caller, owner, async (ctx, home) => {
      assertHomeOpen(home, ctx.now)
      if (dids.length === 0)
        throw invalid('A home needs a steward. Name another, or delete the home', 'LastSteward')
      if (home.is_own && dids.some((did) => did !== caller.did))
        throw invalid("A person's own home has no other stewards. Make a home for the group")
      const old = await ctx.tx.all(selectStewards, home)
      for (const did of new Set(dids)) {
        if (old.some((one) => one.did === did)) continue
        if (await ctx.tx.first(selectHome, { owner: did }))
          throw invalid('A steward is a person, and not a home')
        if (await hasBlocked(ctx.tx, owner, did))
          throw invalid('That account is blocked in this home. Lift the block first', 'NotAMember')
        if (!(await ctx.tx.first(selectMembership, { owner, did })))
          throw invalid(
            `${did} is in none of the home's cliques. Add or invite them first`,
            'NotAMember',
          )
        await assertMayTakeOn(ctx.tx, did)
        await addSteward(ctx, did)
      }
      const gone = old.filter(({ did }) => !dids.includes(did))
      for (const steward of gone) await removeSteward(ctx, steward)
      return gone.some((one) => one.rotation_key) ? { ...home, is_unpublished: 1 } : home
    })
  }

  setRotationKey(caller: Caller, owner: string, given?: string): Promise<HomeView> {
    const key = given === undefined ? '' : parsePublicKey(given)
    return this.change(caller, owner, async (ctx, home) => {
      assertHomeOpen(home, ctx.now)
      const stewards = await ctx.tx.all(selectStewards, home)
      const own = stewards.find(({ did }) => did === caller.did)!
      if (own.rotation_key === key) return undefined
      if (key) assertMayControlDid(caller, home.is_own === 1)
      const others = stewards.filter((one) => one !== own && one.rotation_key)
      if (key && others.length >= MOST_ROTATION_KEYS)
        throw invalid(`At most ${MOST_ROTATION_KEYS} stewards can have a rotation key`)
      await ctx.tx.run(upsertSteward, { ...own, rotation_key: key })
      ctx.events.push({ kind: 'home', action: 'setRotationKey', steward: caller.did })
      return { ...home, is_unpublished: 1 }
    })
  }

  delete(caller: Caller, owner: string): Promise<HomeView> {
    return this.change(caller, owner, async (ctx, home) => {
      if (home.state === 'deleted') return undefined
      assertHomeOpen(home, ctx.now)
      return markDeleted(ctx, home)
    })
  }

  restore(caller: Caller, owner: string): Promise<HomeView> {
    return this.change(caller, owner, async (ctx, home) => {
      if (home.state !== 'deleted') return void assertHomeOpen(home, ctx.now)
      // Or the sweep would close it again, if it was closed because their PDS had lost them.
      for (const steward of await ctx.tx.all(selectStewards, home))
        await ctx.tx.run(upsertSteward, { ...steward, gone_since: 0 })
      ctx.events.push({ kind: 'home', action: 'restoreHome' })
      return { ...home, ...entering('open', ctx.now) }
    })
  }

  /** Every change by a steward goes through here. It resolves once the DID has followed. */
  async change(caller: Caller, owner: string, change: Change): Promise<HomeView> {
    // First, so that a stranger takes no lock, and makes no row for a DID of their choosing.
    await requireStewarded(this.db, caller, owner)
    const location = await this.directory.locateIfHosted(owner)
    const judged = async (ctx: WriteContext): Promise<void> => {
      const home = await requireStewarded(ctx.tx, caller, owner)
      await assertSharesWhole(ctx.tx, home, caller)
      if (home.taken_down) throw homeTakenDown()
      if (location?.at === 'elsewhere' && (home.state === 'open' || home.state === 'deleted'))
        throw invalid(`This home has moved to ${location.origin}`, 'RepoNotFound')
      const changed = await change(ctx, home)
      if (changed) await saveHome(ctx, changed)
    }
    await this.transactor.transact(owner, judged, {
      caller: { did: owner, steward: caller },
      isAboutHome: true,
    })
    await this.publisher.publish(owner)
    const home = await this.db.first(selectHome, { owner })
    return viewOf(this.db, home!, this.transactor.clock.now())
  }
}

export function markDeleted(ctx: WriteContext, home: Home): Home {
  ctx.events.push({ kind: 'home', action: 'deleteHome' })
  return { ...home, ...entering('deleted', ctx.now) }
}
