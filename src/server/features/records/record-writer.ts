// The one path of every write to a record. docs/architecture.md follows it.

import type { LexMap } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { type Patch, admitPatch } from '../../../protocol/patch.js'
import type { Caller } from '../../access/callers/caller.js'
import { routeWrite } from '../../access/routing.js'
import { assertMayCall } from '../../access/write-access.js'
import { invalid } from '../../errors.js'
import { checkDataModel } from '../../formats/data-model.js'
import { parseCollection } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { KeyedQueue } from '../../util/keyed-queue.js'
import type { GrantWriter } from '../grants/grant-writer.js'
import { parseGrants } from '../grants/write-grants.js'
import { refusingBadPatch } from './patch-results.js'
import { applyPlan } from './record-commit.js'
import {
  type PatchWrite,
  type Put,
  type RecordWrite,
  type ValidWrite,
  type WriteResult,
  assertInScope,
} from './record-writes.js'
import type { RemoteWrites } from './remote-writes.js'
import { WriteCall, type WriteParts } from './write-call.js'
import { WriteJudge } from './write-judge.js'
import { BatchCost } from './write-limits.js'
import type { Plan } from './write-plan.js'

export class RecordWriter {
  readonly #parts: WriteParts

  constructor(
    parts: Omit<WriteParts, 'patching'>,
    private readonly directory: Directory,
    private readonly grants: GrantWriter,
    private readonly remote: RemoteWrites,
  ) {
    this.#parts = { ...parts, patching: new KeyedQueue() }
  }

  /** Commits the writes, their grants and their blob references together, or none of them. */
  async apply(caller: Caller, repo: string, writes: RecordWrite[]): Promise<WriteResult[]> {
    const owner = repo === caller.did ? repo : await this.directory.resolveRepo(repo)
    assertMayCall(caller.did, owner, writes)
    for (const write of writes) assertInScope(caller, write)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere')
      return this.remote.apply(caller, owner, writes)

    const valid: ValidWrite[] = []
    const pause = pacer()
    for (const write of writes) {
      valid.push(await this.validate(caller, owner, write))
      await pause()
    }
    return this.applyValid(caller, owner, valid)
  }

  /** As `apply`, for an owner who is on this host. */
  async applyValid(caller: Caller, owner: string, valid: ValidWrite[]): Promise<WriteResult[]> {
    const call = this.begin(caller, owner)
    const uploads = await call.copyUploads(valid)
    const done = await call.transact(valid, valid, (ctx, judge) =>
      applyAll(ctx, judge, call, valid),
    )
    await call.releaseUploads(uploads)

    // The values of patches, for as long as the answer has room.
    const pause = pacer()
    let bytes = 0
    for (const [index, [result, { content }]] of done.entries()) {
      if (valid[index]!.action !== 'patch') continue
      if ((bytes += Buffer.byteLength(content!.json)) > LIMITS.pageBytes) break
      result.value = JSON.parse(content!.json)
      await pause()
    }
    return done.map(([result]) => result)
  }

  async put(
    caller: Caller,
    repo: string,
    write: Put | PatchWrite,
  ): Promise<WriteResult & { cid: string }> {
    const [result] = await this.apply(caller, repo, [write])
    return result as WriteResult & { cid: string }
  }

  /** Everything slow happens here, before the owner's lock is taken. */
  async validate(caller: Caller, owner: string, write: RecordWrite): Promise<ValidWrite> {
    parseCollection(write.collection)
    if (write.action === 'delete' || write.action === 'undelete') return write
    if (write.action === 'patch') {
      const patch = lexToJson(write.patch as LexMap) as Patch
      refusingBadPatch(() => admitPatch(patch))
      return { ...write, patch, blobs: checkDataModel(patch, 'patch', 2) }
    }
    const { record, grantees, ...rest } = write
    const { collection, rkey, createGranteesClique } = write
    const grants = parseGrants(this.#parts.transactor.clock.now(), grantees)
    if (
      createGranteesClique &&
      grants.some(({ grantee, expiresAt }) => !grantee.startsWith('did:') || expiresAt)
    ) {
      throw invalid('With createGranteesClique, every grantee must be a DID, with no expiry')
    }
    const valid = {
      ...rest,
      ...(await this.#parts.validator.check({ owner, collection, rkey }, record, write.validate)),
      grants,
    }
    if (caller.did === owner) await this.grants.assertJoinedForWrite(caller, valid)
    return valid
  }

  begin(caller: Caller, owner: string): WriteCall {
    return new WriteCall(this.#parts, caller, owner)
  }
}

/** Judges and stores each in turn. A refusal must roll the transaction back. */
export async function applyAll(
  ctx: WriteContext,
  judge: WriteJudge,
  { caller, review }: WriteCall,
  valid: ValidWrite[],
): Promise<[WriteResult, Plan][]> {
  const applied: [WriteResult, Plan][] = []
  const cost = new BatchCost()
  ctx.isTransaction = valid.length > 1
  const pause = pacer()
  for (const one of valid) {
    const plan = await judge.plan(one)
    if (valid.length > 1) await cost.add(ctx, plan)
    if (review?.isApproved(one, plan) === false) review.askLater(one, plan)
    applied.push([await applyPlan(ctx, caller, plan), plan])
    if (valid.length > 1) await pause()
  }
  return applied
}
