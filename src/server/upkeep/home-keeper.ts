import { sql } from 'kysely'
import { probeAccount } from '../features/homes/account-probe.js'
import type { HomePublisher } from '../features/homes/home-publisher.js'
import {
  KEPT_MS,
  entering,
  newSigningKey,
  readSecrets,
  removeSteward,
  saveHome,
  saveSecrets,
  upsertSteward,
} from '../features/homes/home-rows.js'
import { markDeleted } from '../features/homes/home-writer.js'
import type { JoinedOwners } from '../features/homes/joined-owners.js'
import { termsOf } from '../formats/plc.js'
import type { Host } from '../host/host.js'
import type { Directory } from '../peers/directory.js'
import { countItems } from '../store/home-items.js'
import {
  type Home,
  type Steward,
  isMoving,
  selectHome,
  selectSteward,
  selectStewards,
} from '../store/homes.js'
import type { Database } from '../store/sql/database.js'
import type { HomeState } from '../store/sql/schema.js'
import { type Slots, statement } from '../store/sql/statement.js'
import { deleteBatch } from '../store/sql/tables.js'
import { type Transactor, selectAccount } from '../store/transactor.js'
import type { WriteContext } from '../store/write-context.js'
import type { Eraser } from './eraser.js'

const HOUR_MS = 3_600_000
const DAY_MS = 24 * HOUR_MS
const ERASED_AFTER_MS: Partial<Record<HomeState, number>> = {
  reserved: DAY_MS,
  arriving: 7 * DAY_MS,
  left: KEPT_MS,
  deleted: KEPT_MS,
}
/** How long a steward's PDS must keep saying that the account is gone. */
const GONE_MS = 7 * DAY_MS
/** Each can wait for a host that is down, and the rest of a sweep waits with it. */
const PROBING_MS = 30_000

const isForgettable = (p: Slots<{ before: number }>) =>
  sql`state = 'erased' and is_own = 0 and taken_down = 0 and signing_key = '' and since < ${p.before}`
const selectForgettable = statement(
  (p: Slots<{ before: number }>) =>
    sql`select 1 as one from home where ${isForgettable(p)} limit 1`,
)
const deleteForgettable = deleteBatch('home', isForgettable)
const selectUnchecked = statement(
  (p: Slots<{ before: number }>) => sql<Steward>`
    select * from steward where checked_at < ${p.before} order by checked_at limit 1000`,
)

/** The sweep's work on homes: it finishes what was interrupted, and ends what has run out. */
export class HomeKeeper {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly publisher: HomePublisher,
    private readonly joined: JoinedOwners,
    private readonly eraser: Eraser,
    private readonly host: Pick<
      Host,
      'accounts' | 'clock' | 'identities' | 'origin' | 'outbound' | 'plc'
    >,
  ) {}

  async tend(owner: string): Promise<void> {
    const found = await this.directory.homes.get(owner)
    // This opens one that has arrived, and throws if that cannot be found out.
    const location = found && (await this.directory.locateIfHosted(owner))
    const home = await this.directory.homes.getInAnyState(owner)
    if (!home || home.state === 'erased') return
    const { state, since } = home
    if (state === 'left' && (await this.#isBack(home)))
      return this.#change(home, ({ now }) => ({ ...home, ...entering('open', now) }))
    if (this.host.clock.now() - since > (ERASED_AFTER_MS[state] ?? Infinity))
      return this.#change(home, (ctx) => erased(home, ctx.now))
    if (state === 'open' && location?.at === 'elsewhere') {
      // A steward has moved it with their own key.
      const destination = await this.directory.newHostOf(owner)
      if (destination)
        return this.#change(home, ({ now }) => ({ ...home, ...entering('left', now), destination }))
    }
    if (state === 'open' && !(await readSecrets(this.db, owner))) await this.#replaceLostKey(home)
    if (state === 'open') await this.#recount(owner)
    if (home.is_unpublished) await this.publisher.publish(owner)
  }

  /** Once in each sweep, after `tend` for each home. */
  async tendAll(stopped: AbortSignal): Promise<void> {
    if (!this.directory.homes.mayExist) return
    const { db } = this
    const now = this.host.clock.now()
    const old = { before: now - 365 * DAY_MS }
    while (await db.first(selectForgettable, old))
      await db.write((tx) => tx.run(deleteForgettable, old))
    await this.joined.prune()
    const deadline = Date.now() + PROBING_MS
    for (const steward of await db.all(selectUnchecked, { before: now - DAY_MS })) {
      if (stopped.aborted || Date.now() > deadline) break
      await this.#checkSteward(steward)
    }
  }

  async eraseNow(owner: string): Promise<void> {
    await this.transactor.transact(owner, async (ctx) => {
      const home = await ctx.tx.first(selectHome, { owner })
      if (home) await saveHome(ctx, { ...erased(home, ctx.now), is_own: 0, founder: '' })
    })
    await this.eraser.eraseAtOnce(owner)
  }

  /** A host's key can undo a move. It throws if that cannot be found out, so nothing is erased in doubt. */
  async #isBack({ owner, since, signing_key }: Home): Promise<boolean> {
    // A mirror of the directory can lag behind a move.
    if (this.host.clock.now() - since < HOUR_MS) return false
    const last = await this.host.plc.last(owner)
    if (!last || termsOf(last).signingKey !== signing_key) return false
    await this.host.identities.resolveAfresh(owner)
    this.directory.forget(owner)
    return true
  }

  /** Writes do not count down what goes with a deleted clique, or runs out. */
  async #recount(owner: string): Promise<void> {
    const account = (await this.db.first(selectAccount, { owner }))!
    if (account.item_count < this.transactor.limitsOf(account).items / 2) return
    const recount = async (ctx: WriteContext): Promise<void> =>
      void (ctx.account.item_count = (await ctx.tx.first(countItems, { owner }))!.count)
    await this.transactor.transact(owner, recount, { isBulk: true })
  }

  async #replaceLostKey(home: Home): Promise<void> {
    const { did, key } = await newSigningKey()
    await this.#change(home, async (ctx) => {
      await saveSecrets(ctx, { key })
      return { ...home, signing_key: did, is_unpublished: 1 }
    })
    await this.publisher.publish(home.owner)
  }

  /** Only a clear answer from the steward's own PDS counts, and only if it lasts. */
  async #checkSteward({ owner, did }: Steward): Promise<void> {
    const origin = (await this.host.identities.resolve(did, true).catch(() => undefined))?.origin
    const presence = origin ? await probeAccount(this.host, did, origin) : 'unknown'
    if (!(await this.directory.homes.get(owner))) return
    await this.transactor.transact(owner, async (ctx) => {
      const { tx, now } = ctx
      const steward = await tx.first(selectSteward, { owner, did })
      if (!steward) return
      const gone_since = presence === 'gone' ? steward.gone_since || now : 0
      await tx.run(upsertSteward, { ...steward, checked_at: now, gone_since })
      const home = (await tx.first(selectHome, { owner }))!
      if (!gone_since || now - gone_since < GONE_MS || home.state !== 'open' || isMoving(home, now))
        return
      // The last one keeps their place, so that they can restore the home if they come back.
      if ((await tx.all(selectStewards, home)).length === 1)
        return void (await saveHome(ctx, markDeleted(ctx, home)))
      await removeSteward(ctx, steward)
      await saveHome(ctx, steward.rotation_key ? { ...home, is_unpublished: 1 } : home)
    })
  }

  /** Does nothing if the home has changed since it was read. */
  #change(home: Home, change: (ctx: WriteContext) => Home | Promise<Home>): Promise<void> {
    return this.transactor.transact(home.owner, async (ctx) => {
      const row = await ctx.tx.first(selectHome, home)
      if (row?.revision === home.revision) await saveHome(ctx, await change(ctx))
    })
  }
}

/** The eraser takes it from there. An own home that has left stays findable by its founder. */
function erased(home: Home, now: number): Home {
  const hasLeft = home.state === 'left'
  return {
    ...home,
    ...entering('erased', now),
    destination: hasLeft ? home.destination : '',
    is_own: hasLeft ? home.is_own : 0,
    is_unpublished: 0,
  }
}
