import { upstreamFailure } from '../../errors.js'
import { type PlcOperation, type PlcTerms, termsOf } from '../../formats/plc.js'
import type { Host } from '../../host/host.js'
import { PlcRefusal } from '../../host/plc.js'
import type { Directory } from '../../peers/directory.js'
import { type Home, selectHome, selectStewards } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import { KeyedQueue } from '../../util/keyed-queue.js'
import { entering, saveHome } from './home-rows.js'

/** What a leaving home keeps in `pending`. */
export interface NewHostKeys {
  signingKey: string
  hostKeys: string[]
}

/** Well within the time for which the new host keeps what has arrived. */
const LONGEST_LEAVING_MS = 86_400_000

/** Brings a home's DID in line with its row. The row changes first, so the sweep finishes what an outage interrupts. */
export class HomePublisher {
  readonly #homes = new KeyedQueue()

  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly host: Pick<Host, 'identities' | 'origin' | 'plc'>,
  ) {}

  /** Does nothing if there is nothing to publish. */
  publish(owner: string): Promise<void> {
    return this.#homes.run([owner], async () => {
      const home = await this.db.first(selectHome, { owner })
      if (!home?.is_unpublished) return
      const isLeaving = home.state === 'leaving'
      try {
        await this.#bringTo(home, await this.#wanted(home))
      } catch (error) {
        // The move can never happen, so the home must not stay closed for it.
        if (isLeaving && error instanceof PlcRefusal)
          await this.#settle(home, (now) => entering('open', now))
        throw error
      }
      await this.host.identities.resolveAfresh(owner).catch(() => undefined)
      const { destination } = home
      await this.#settle(home, (now) =>
        isLeaving ? { ...entering('left', now), destination } : {},
      )
      this.directory.forget(owner)
    })
  }

  async #wanted(home: Home): Promise<PlcTerms> {
    const { origin, plc } = this.host
    const isLeaving = home.state === 'leaving'
    const { signingKey, hostKeys }: NewHostKeys = isLeaving
      ? JSON.parse(home.pending)
      : { signingKey: home.signing_key, hostKeys: plc.hostKeys }
    const stewardKeys = (await this.db.all(selectStewards, home)).map((one) => one.rotation_key)
    return {
      origin: isLeaving ? home.destination : origin,
      signingKey,
      // The host's come first, so that it can overrule someone who is no longer a steward.
      rotationKeys: [...new Set([...hostKeys, ...stewardKeys.filter(Boolean)])],
    }
  }

  async #bringTo({ owner, state, since, signing_key }: Home, wanted: PlcTerms): Promise<void> {
    const { origin, plc } = this.host
    const isDone = (last?: PlcOperation): boolean =>
      last !== undefined && JSON.stringify(termsOf(last)) === JSON.stringify(wanted)
    const last = await plc.last(owner)
    if (!last) throw upstreamFailure("The PLC directory does not know the home's DID")
    const present = termsOf(last)
    // The new host may have changed it again since, or a steward has moved it with their own key.
    const hasLeft = present.origin !== origin && present.signingKey !== signing_key
    if (isDone(last) || hasLeft) return
    if (state === 'leaving' && this.transactor.clock.now() - since > LONGEST_LEAVING_MS)
      throw new PlcRefusal(new Error('The move was not published in time'))
    if (!plc.mayChange(last))
      throw new PlcRefusal(new Error("The DID lacks this host's rotation key"))
    // A copy of this store under another address must not take the DID from the real host.
    const terms = state === 'leaving' ? wanted : { ...wanted, origin: present.origin }
    await plc.send(owner, await plc.sign(terms, last)).catch(async (error) => {
      if (!isDone(await plc.last(owner))) throw error
    })
  }

  /** After a change that came meanwhile it stays marked: another process may have published that before this. */
  #settle(home: Home, change: (now: number) => Partial<Home>): Promise<void> {
    return this.transactor.transact(home.owner, async (ctx) => {
      const row = await ctx.tx.first(selectHome, home)
      const isSame =
        home.state === 'leaving' ? row?.state === 'leaving' : row?.revision === home.revision
      if (row && isSame) await saveHome(ctx, { ...row, is_unpublished: 0, ...change(ctx.now) })
      else if (row?.state === 'open' || row?.state === 'deleted')
        await saveHome(ctx, { ...row, is_unpublished: 1 })
    })
  }
}
