// One transaction of a push. It takes writes in order for a short time, and stores how far it came.

import { XRPCError } from '@atproto/xrpc-server'
import type { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import { invalid, isNamed } from '../../errors.js'
import type { StockBlob } from '../../host/stock-blobs.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { applyPlan } from '../records/record-commit.js'
import { applyAll } from '../records/record-writer.js'
import type { ValidWrite } from '../records/record-writes.js'
import { Unprepared } from '../records/unprepared.js'
import type { WriteCall } from '../records/write-call.js'
import type { WriteJudge } from '../records/write-judge.js'
import { assertFits } from '../records/write-limits.js'
import type { Plan } from '../records/write-plan.js'
import { readRefusals, storedRefusals } from './refusals.js'
import { clientId, mayBeForgotten, saveClient, selectClient } from './write-clients.js'

export type Push = network.habitat.sync.pushWrites.$InputBody
export type Pushed = Plain<network.habitat.sync.pushWrites.$OutputBody>

/** A write as checked before the lock, or why it cannot go on. A list is a transaction's. */
export interface Checked {
  n: number
  write: ValidWrite | ValidWrite[] | XRPCError
  /** Its blobs that the PDS is to forget once it has been applied. */
  uploads?: StockBlob[]
}

/** Rolls back what a transaction's earlier writes have stored. */
export class TransactionRefused extends Error {
  constructor(readonly refusal: XRPCError) {
    super('A write of the transaction was refused')
  }
}

export const MOST_REFUSALS = 100
const STEP_MS = 100
// The client measures a write's age before sending, so allow for the time in transit.
const TRANSIT_MS = 60_000

/**
 * The first of these writes that one transaction can take, with their stock uploads copied in. Only its first
 * write has any to copy, so that a blob meets the quota as the writes before it leave it, and is refused alone.
 * A caller's transaction gets a step of its own, since its refusal rolls the step back.
 */
export async function prepareStep(call: WriteCall, checked: Checked[]): Promise<Checked[]> {
  const step: Checked[] = []
  const pause = pacer()
  for (const one of checked) {
    const { write } = one
    if (write instanceof XRPCError) {
      step.push(one)
      continue
    }
    if (step.length > 0 && (Array.isArray(write) || (await call.lacksBlobs(write)))) break
    const uploads = await call.copyUploads([write].flat()).catch(asRefusal)
    step.push(uploads instanceof XRPCError ? { ...one, write: uploads } : { ...one, uploads })
    if (Array.isArray(write)) break
    await pause()
  }
  return step
}

/** `unwoken` collects the topics of the steps so far, whose feeds have not been woken. */
export async function applySome(
  ctx: WriteContext,
  judge: WriteJudge,
  call: WriteCall,
  push: Push,
  checked: Checked[],
  unwoken: Set<string>,
): Promise<Pushed> {
  const { tx, owner, now } = ctx
  const { caller, review } = call
  const key = { owner, id: clientId(ctx.actor, push.client) }
  const old = await tx.first(selectClient, key)
  const forgotten_through = old?.forgotten_through ?? (await forgottenThrough(ctx, push))
  const row = { did: '', last_number: 0, refused: '[]', ...old, ...key, forgotten_through, at: now }
  const refused = readRefusals(ctx, row).filter(({ n }) => n >= push.writes[0]!.n)
  const start = row.last_number
  const deadline = performance.now() + STEP_MS
  const pause = pacer()

  for (const { n, write: one } of checked) {
    if (n <= row.last_number) continue
    const hasProgressed = row.last_number > start
    if (refused.length >= MOST_REFUSALS || (hasProgressed && performance.now() > deadline)) break
    let plan: Plan | undefined
    try {
      if (n <= forgotten_through) throw outcomeUnknown()
      if (one instanceof XRPCError) throw one
      if (Array.isArray(one)) {
        await applyTogether(ctx, judge, call, one)
        row.did = ctx.actor
      } else {
        const allowed = await judge.plan(one)
        await assertFits(ctx, allowed)
        if (review?.isApproved(one, allowed) === false) {
          // Asking takes a rollback, so what the hook has approved commits first.
          if (hasProgressed && !review.hasQuestions) break
          review.askLater(one, allowed)
        }
        plan = allowed
      }
    } catch (error) {
      // This write has to wait, and those before it still commit.
      const mustWait = error instanceof Unprepared || isNamed(error, 'UpstreamFailure')
      if (mustWait && hasProgressed) break
      if (mustWait) throw error
      const { error: name = 'InvalidRequest', message = '' } = asRefusal(error).payload
      refused.push({ n, error: name, message: message.slice(0, 200).toWellFormed() })
    }
    if (plan) {
      await applyPlan(ctx, caller, plan)
      row.did = ctx.actor
    }
    row.last_number = n
    await pause()
  }

  if (row.last_number > start)
    await saveClient(tx, { ...row, refused: storedRefusals(ctx, row, refused) }, old)
  // Each wake-up costs every live reader a request, so there is one for the whole push.
  if (row.last_number < push.writes.at(-1)!.n) ctx.deferredTopics = unwoken
  else for (const topic of unwoken) tx.signal(topic)
  return { through: row.last_number, refused }
}

async function applyTogether(
  ctx: WriteContext,
  judge: WriteJudge,
  call: WriteCall,
  writes: ValidWrite[],
): Promise<void> {
  try {
    await applyAll(ctx, judge, call, writes)
    await ctx.assertFits()
  } catch (error) {
    if (error instanceof Unprepared) throw error
    throw new TransactionRefused(asRefusal(error))
  }
}

/** For a queue that has no row: the last of its writes that may have come before. */
async function forgottenThrough(
  { tx, owner, actor, now }: WriteContext,
  { resent }: Push,
): Promise<number> {
  const isForgotten =
    resent && (await mayBeForgotten(tx, { owner, did: actor }, now - resent.agoMs - TRANSIT_MS))
  return isForgotten ? resent.through : 0
}

/** Anything but a refusal is thrown on. */
export function asRefusal(error: unknown): XRPCError {
  if (error instanceof XRPCError && error.statusCode < 500 && error.statusCode !== 429) return error
  throw error
}

function outcomeUnknown(): XRPCError {
  return invalid(
    'This write was sent before, and the host no longer knows whether it took effect',
    'OutcomeUnknown',
  )
}
