import { hash } from 'node:crypto'
import type { Caller } from '../../access/callers/caller.js'
import { invalid, unavailable } from '../../errors.js'
import { parsePublicKey } from '../../formats/plc.js'
import { assertHomeOpen, homeMoving, isMoving } from '../../store/homes.js'
import type { Reader } from '../../store/sql/database.js'
import { type HomeView, requireStewarded } from './home-reader.js'
import { entering, readKeypair } from './home-rows.js'
import type { HomeWriter } from './home-writer.js'
import { type Handover, assertReceipt } from './receipts.js'
import { MOVE_MS, signTicket } from './tickets.js'
import { assertMayControlDid } from './whole-home.js'

/** The old host's part of a move. The home takes no writes from its start, so the export misses none. */
export class HomeDepartures {
  constructor(
    private readonly db: Reader,
    private readonly writer: HomeWriter,
    private readonly origin: string,
  ) {}

  async start(
    caller: Caller,
    owner: string,
    url: string,
  ): Promise<{ ticket: string; home: HomeView }> {
    const to = this.#parseDestination(url)
    await requireStewarded(this.db, caller, owner)
    const keypair = await readKeypair(this.db, owner)
    if (!keypair) throw unavailable("The home's key is being made anew. Try later", 'WriteConflict')
    const ticket = await signTicket({ home: owner, to, steward: caller.did }, keypair)
    const home = await this.writer.change(caller, owner, async (ctx, row) => {
      // A move that was given up without a word can be started again.
      assertHomeOpen({ ...row, frozen_until: 0 }, ctx.now)
      assertMayControlDid(caller, row.is_own === 1)
      ctx.events.push({ kind: 'home', action: 'startMove' })
      return { ...row, frozen_until: ctx.now + MOVE_MS, destination: to, pending: hashOf(ticket) }
    })
    return { ticket, home }
  }

  finish(caller: Caller, owner: string, handover: Handover): Promise<HomeView> {
    const { ticket, signingKey, hostKeys } = handover
    for (const key of [signingKey, ...hostKeys]) parsePublicKey(key)
    return this.writer.change(caller, owner, async (ctx, home) => {
      // A repeat, after an answer that was lost.
      if (home.state === 'leaving' || home.state === 'left') return undefined
      // With another ticket, the home may have taken writes that the new host lacks.
      if (!isMoving(home, ctx.now) || home.pending !== hashOf(ticket))
        throw invalid('This move has ended or was cancelled. Start it again', 'NotMoving')
      await assertReceipt(handover)
      ctx.events.push({ kind: 'home', action: 'finishMove' })
      return {
        ...home,
        ...entering('leaving', ctx.now),
        destination: home.destination,
        pending: JSON.stringify({ signingKey, hostKeys }),
        is_unpublished: 1,
      }
    })
  }

  /** An arriving copy is left to expire, since the old host may yet hand the DID over. */
  async cancel(caller: Caller, owner: string): Promise<void> {
    await this.writer.change(caller, owner, async (ctx, home) => {
      if (home.state === 'leaving' || home.state === 'left') throw homeMoving()
      if (!isMoving(home, ctx.now)) return undefined
      ctx.events.push({ kind: 'home', action: 'cancelMove' })
      return { ...home, ...entering('open', ctx.now) }
    })
  }

  #parseDestination(text: string): string {
    const url = URL.parse(text)
    // Plain http is for a network on one machine, where this host has it too.
    const schemes = ['https:', new URL(this.origin).protocol]
    if (!url || !schemes.includes(url.protocol) || url.origin.length > 300)
      throw invalid('to must be the https:// address of a host')
    if (url.origin === this.origin) throw invalid('The home is on this host already')
    return url.origin
  }
}

function hashOf(ticket: string): string {
  return hash('sha256', ticket, 'base64url')
}
