import type { Keypair } from '@atproto/crypto'
import type { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import { parseDid } from '../../formats/identifiers.js'
import { type PlcOperation, parsePublicKey, termsOf } from '../../formats/plc.js'
import type { Host } from '../../host/host.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import { type Home, homeTakenDown, selectHome, selectStewards } from '../../store/homes.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { HOMES_LOCK, type HomeAdmission, limitExceeded } from './home-admission.js'
import { newHome } from './home-creator.js'
import { type HomeDetails, parseHomeDetails } from './home-details.js'
import { ownAmong } from './home-reader.js'
import {
  addSteward,
  deleteSteward,
  entering,
  newSigningKey,
  readKeypair,
  readSecrets,
  saveHome,
  saveSecrets,
  selectFounded,
} from './home-rows.js'
import { assertMayTakeOn } from './home-writer.js'
import { signReceipt } from './receipts.js'
import { homeOfTicket, invalidTicket, verifyTicket } from './tickets.js'
import { assertMayControlDid } from './whole-home.js'

type Input = network.habitat.home.receiveHome.$InputBody
type Received = Plain<network.habitat.home.receiveHome.$OutputBody>

interface Arrival extends HomeDetails {
  founder: string
  /** Each steward's rotation key, or empty. */
  stewards: Map<string, string>
  /** What its DID says now. */
  last: PlcOperation
}

/** The new host's part of a move. `Directory` opens the home once its DID names the key that is made here. */
export class HomeArrivals {
  constructor(
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly admission: HomeAdmission,
    private readonly host: Pick<Host, 'accounts' | 'origin' | 'plc'>,
  ) {}

  async receive(caller: Caller, input: Input): Promise<Received> {
    const { accounts, origin, plc } = this.host
    const details = parseHomeDetails(caller, input)
    assertMayControlDid(caller, details.isOwn)
    const stewards = parseStewards(caller, input)
    const owner = homeOfTicket(input.ticket)
    await this.admission.review({ ...details, actor: caller.did, did: owner })
    const last = await plc.last(owner)
    if (!last) throw invalidTicket()
    const keys = [termsOf(last).signingKey, ...last.rotationKeys]
    await verifyTicket(input.ticket, { home: owner, to: origin, steward: caller.did }, keys)
    if (last.alsoKnownAs.length > 0 || stewards.has(owner) || (await accounts.getFresh(owner)))
      throw invalid("That DID is an account's, and not a home's", 'InvalidTicket')

    const arrival = { ...details, founder: caller.did, stewards, last }
    const fresh = await newSigningKey()
    const keypair = await this.transactor.transact(
      owner,
      (ctx) => this.#admit(ctx, arrival, fresh),
      {
        caller: { did: owner, steward: caller },
        isAboutHome: true,
      },
    )
    // This process must not go on taking the DID for a stranger's.
    await this.directory.homes.getInAnyState(owner)
    const receipt = await signReceipt(keypair, input.ticket, plc.hostKeys)
    return { did: owner, signingKey: keypair.did(), hostKeys: plc.hostKeys, receipt }
  }

  /** Resolves to the home's signing key on this host. */
  async #admit(
    ctx: WriteContext,
    arrival: Arrival,
    fresh: { did: string; key: string },
  ): Promise<Keypair> {
    const { tx, owner, now } = ctx
    const { founder, name, isOwn } = arrival
    await tx.lock(HOMES_LOCK)
    const old = await tx.first(selectHome, { owner })
    if (old) assertReplaceable(old, arrival)
    const own = isOwn ? ownAmong(await tx.all(selectFounded, { founder })) : undefined
    if (own && own.owner !== owner)
      throw limitExceeded(
        'You have a home of your own on this host already. Its operator can erase that',
      )
    // The old host may be about to publish the key that an earlier try gave out.
    const kept = old?.state === 'arriving' ? await readSecrets(tx, owner) : undefined
    if (!kept) await this.admission.assertRoom(tx, founder, now)

    await saveHome(ctx, {
      ...(kept ? old! : { ...newHome(ctx, founder, fresh.did), revision: old?.revision ?? 0 }),
      ...entering('arriving', now),
      is_own: isOwn ? 1 : 0,
      collections: JSON.stringify(arrival.collections),
    })
    await saveSecrets(ctx, { name, key: kept?.key ?? fresh.key })
    for (const steward of await tx.all(selectStewards, { owner }))
      await tx.run(deleteSteward, steward)
    for (const [did, rotationKey] of arrival.stewards) {
      await assertMayTakeOn(tx, did)
      await addSteward(ctx, did, rotationKey)
    }
    return (await readKeypair(tx, owner))!
  }
}

/** A home that comes back is merged with what it left here. */
function assertReplaceable(old: Home, { founder, last }: Arrival): void {
  if (old.taken_down) throw homeTakenDown()
  if (old.state !== 'erased' && old.signing_key === termsOf(last).signingKey)
    throw invalid('The home is on this host already')
  if (old.state === 'arriving' && old.founder !== founder)
    throw invalid(
      `${old.founder} has begun to move this home here, and that copy is kept for 7 days. They can finish the move, or the operator can erase it`,
    )
}

function parseStewards(
  caller: Caller,
  { stewards = [], rotationKeys = [], own }: Input,
): Map<string, string> {
  const keys = new Map([caller.did, ...stewards.map(parseDid)].map((did) => [did, '']))
  if (keys.size > (own ? 1 : LIMITS.stewardsPerHome))
    throw invalid(
      `A home has at most ${LIMITS.stewardsPerHome} stewards, and a person's own has one`,
    )
  for (const { steward, key } of rotationKeys) {
    if (!keys.has(steward)) throw invalid(`${steward} has a rotation key, but is not a steward`)
    keys.set(steward, parsePublicKey(key))
  }
  return keys
}
