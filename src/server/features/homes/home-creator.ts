import { hash } from 'node:crypto'
import type { Caller } from '../../access/callers/caller.js'
import { unavailable } from '../../errors.js'
import { didOfGenesis } from '../../formats/plc.js'
import type { Host } from '../../host/host.js'
import { type Home, selectHome } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { KeyedQueue } from '../../util/keyed-queue.js'
import { HOMES_LOCK, type HomeAdmission } from './home-admission.js'
import type { HomeDetails } from './home-details.js'
import { type HomeView, ownAmong, viewOf } from './home-reader.js'
import {
  addSteward,
  entering,
  newSigningKey,
  readSecrets,
  saveHome,
  saveSecrets,
  selectFounded,
} from './home-rows.js'

interface Request extends HomeDetails {
  founder: string
  key: string
}

const MOST_ATTEMPTS = 5

/** Rolls back a step that another process has overtaken. */
class Overtaken extends Error {}

/**
 * Makes a home in three steps: it stores a DID with its key, publishes the DID, and then opens the home. A
 * founder has at most one such reservation, and their next call takes it up. So a failure leaves nothing that
 * anyone can see, and no retry publishes a second DID.
 */
export class HomeCreator {
  readonly #founders = new KeyedQueue()

  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly admission: HomeAdmission,
    private readonly host: Pick<Host, 'clock' | 'origin' | 'plc'>,
  ) {}

  async create(caller: Caller, details: HomeDetails, key = ''): Promise<HomeView> {
    // With the collections in it, one app's key cannot fetch another app's home.
    const hashed = key && hash('sha256', JSON.stringify([key, details.collections.toSorted()]))
    const request = { ...details, founder: caller.did, key: details.isOwn ? '' : hashed }
    const home = await this.#founders.run([caller.did], () => this.#create(request))
    return viewOf(this.db, home, this.host.clock.now())
  }

  async #create(request: Request): Promise<Home> {
    const { founder, name, collections, isOwn } = request
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const { made, reserved } = await progressOf(this.db, request)
      if (made) return made
      if (attempt === 0) await this.admission.review({ actor: founder, name, collections, isOwn })
      try {
        const home = reserved ?? (await this.#reserve(request))
        await this.#publish(home)
        return await this.transactor.transact(home.owner, (ctx) => open(ctx, request), {
          caller: { did: home.owner, steward: { did: founder } },
          isAboutHome: true,
        })
      } catch (error) {
        if (!(error instanceof Overtaken)) throw error
      }
    }
    throw unavailable('Too many homes are being made for you at once. Try again', 'WriteConflict')
  }

  async #reserve(request: Request): Promise<Home> {
    const { founder } = request
    const { origin, plc, clock } = this.host
    await this.admission.assertRoom(this.db, founder, clock.now())
    const { did: signingKey, key } = await newSigningKey()
    const genesis = await plc.sign({ origin, signingKey, rotationKeys: plc.hostKeys })
    const owner = didOfGenesis(genesis)
    return this.transactor.transact(owner, async (ctx) => {
      await ctx.tx.lock(HOMES_LOCK)
      const { made, reserved } = await progressOf(ctx.tx, request)
      if (made || reserved) throw new Overtaken()
      await this.admission.assertRoom(ctx.tx, founder, ctx.now)
      const home = await saveHome(ctx, {
        ...newHome(ctx, founder, signingKey),
        pending: JSON.stringify(genesis),
      })
      await saveSecrets(ctx, { key })
      return home
    })
  }

  async #publish({ owner, pending }: Home): Promise<void> {
    const { plc } = this.host
    await plc.send(owner, JSON.parse(pending)).catch(async (error) => {
      if (!(await plc.last(owner))) throw error
    })
  }
}

export function newHome({ owner, now }: WriteContext, founder: string, signingKey: string): Home {
  return {
    ...entering('reserved', now),
    owner,
    created_at: now,
    revision: 0,
    founder,
    request: '',
    is_own: 0,
    collections: '[]',
    signing_key: signingKey,
    taken_down: 0,
    is_unpublished: 0,
  }
}

async function progressOf(
  tx: Reader,
  { founder, isOwn, key }: Request,
): Promise<{ made?: Home; reserved?: Home }> {
  const founded = await tx.all(selectFounded, { founder })
  const made = isOwn
    ? ownAmong(founded)
    : founded.find(({ request, is_stewarded }) => key && request === key && is_stewarded)
  return { made, reserved: founded.find(({ state }) => state === 'reserved') }
}

async function open(ctx: WriteContext, request: Request): Promise<Home> {
  const { tx, owner, now } = ctx
  await tx.lock(HOMES_LOCK)
  const row = await tx.first(selectHome, { owner })
  if (row?.state !== 'reserved' || (await progressOf(tx, request)).made) throw new Overtaken()
  const home = await saveHome(ctx, {
    ...row,
    ...entering('open', now),
    request: request.key,
    is_own: request.isOwn ? 1 : 0,
    collections: JSON.stringify(request.collections),
  })
  const secrets = await readSecrets(tx, owner)
  if (secrets) await saveSecrets(ctx, { ...secrets, name: request.name })
  await addSteward(ctx, request.founder)
  return home
}
