// The one path of every write to a record. docs/architecture.md follows it.

import type { LexMap } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import { isClique, recordUri } from '../../../protocol/ids.js'
import { type Patch, checkPatch } from '../../../protocol/patch.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { routeWrite } from '../../access/routing.js'
import type { ForeignGrant, Viewpoints } from '../../access/viewpoints.js'
import { denied, invalid } from '../../errors.js'
import { checkDataModel } from '../../formats/data-model.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Ledger } from '../../store/ledger.js'
import { OwnerTurn } from '../../store/owner-turn.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import { pacer } from '../../util/async.js'
import { selectBlobGrants } from '../blobs/blob-reader.js'
import type { BlobWriter } from '../blobs/blob-writer.js'
import { createClique } from '../cliques/clique-life.js'
import { readClique } from '../cliques/clique-rows.js'
import { type Grant, putEntry, readShare } from '../grants/entries.js'
import { selectForeignGrants } from '../grants/grant-reader.js'
import type { GrantWriter } from '../grants/grant-writer.js'
import { parseGrants } from '../grants/write-grants.js'
import { HookRunner } from '../hooks/hook-runner.js'
import { removeRecord, storeRecord } from './record-rows.js'
import type { RecordValidator } from './record-validator.js'
import {
  type PatchWrite,
  type Put,
  type RecordWrite,
  type ValidWrite,
  type WriteResult,
  assertInScope,
  blobsOf,
} from './record-writes.js'
import type { RemoteWrites } from './remote-writes.js'
import { keepingVersion } from './version-rows.js'
import { type Plan, WriteJudge, refusingBadPatch } from './write-judge.js'
import { WriteReview } from './write-review.js'

export class RecordWriter {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly ledger: Ledger,
    private readonly viewpoints: Viewpoints,
    private readonly validator: RecordValidator,
    private readonly grants: GrantWriter,
    private readonly blobs: BlobWriter,
    private readonly remote: RemoteWrites,
    private readonly hooks: HookRunner,
  ) {}

  /** Commits the writes, their grants and their blob references together, or none of them. */
  async apply(caller: Caller, repo: string, writes: RecordWrite[]): Promise<WriteResult[]> {
    const owner = repo === caller.did ? repo : await this.directory.resolveRepo(repo)
    if (writes.length === 0 && owner !== caller.did) throw denied()
    for (const write of writes) assertInScope(caller, write)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere')
      return this.remote.apply(caller, owner, writes)

    const valid: ValidWrite[] = []
    for (const write of writes) valid.push(await this.validate(caller, owner, write))
    return this.transact(caller, owner, valid, async (write, judge) => {
      const results: WriteResult[] = []
      const pause = pacer()
      let bytes = 0
      for (const one of valid) {
        const plan = await judge.plan(one)
        if (plan.value) bytes += Buffer.byteLength(plan.content!.json)
        results.push({
          ...(await commit(write, caller, plan)),
          value: bytes > LIMITS.pageBytes ? undefined : plan.value,
        })
        if (valid.length > 1) await pause()
      }
      return results
    })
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
    if (write.action === 'delete') return write
    if (write.action === 'patch') {
      const patch = lexToJson(write.patch as LexMap) as Patch
      refusingBadPatch(() => checkPatch(patch))
      return { ...write, patch, blobs: checkDataModel(patch, 'patch', 2) }
    }
    const { record, grantees, ...rest } = write
    const { collection, rkey, createGranteesClique } = write
    const grants = parseGrants(grantees)
    if (
      createGranteesClique &&
      grants.some(({ grantee, expiresAt }) => !grantee.startsWith('did:') || expiresAt)
    ) {
      throw invalid('With createGranteesClique, every grantee must be a DID, with no expiry')
    }
    const valid = {
      ...rest,
      ...(await this.validator.check({ owner, collection, rkey }, record, write.validate)),
      grants,
      isMinted: rkey === undefined,
    }
    if (caller.did === owner) await this.grants.assertJoinedForWrite(caller, valid)
    return valid
  }

  /** Runs `work` under the owner's lock. At its end the ledger tells its listeners: the log, the notices, the feed. */
  async transact<T>(
    caller: Caller,
    owner: string,
    writes: ValidWrite[],
    work: (write: OwnerWrite, judge: WriteJudge) => Promise<T>,
  ): Promise<T> {
    const isOwn = caller.did === owner
    const outlook = await this.viewpoints.through(
      caller.did,
      isOwn ? [] : await this.#foreignGrants(owner, writes),
    )
    const review = this.hooks.has('beforeWrite') ? new WriteReview(this.hooks) : undefined
    const judged = async (write: OwnerWrite): Promise<T> => {
      const result = await work(
        write,
        new WriteJudge(write, caller, outlook, this.validator, review),
      )
      review?.assertComplete()
      return result
    }
    const readAhead = (turn: OwnerTurn): Promise<unknown> => readGrantees(turn, writes[0])
    const job = { keys: writes, readAhead, actor: caller.did, change: judged }
    // A failure halfway makes the whole group start over, so only what seldom has one joins a group.
    const run = (): Promise<T> =>
      writes.length === 1 && !review
        ? this.ledger.writeWithOthers(owner, job)
        : this.ledger.writeRecords(owner, job)
    return this.blobs.withStockUploads(
      owner,
      isOwn ? writes.flatMap(blobsOf) : [],
      () => review?.run(run) ?? run(),
    )
  }

  /** Their hosts are asked before the lock is taken, and after the write began. */
  async #foreignGrants(owner: string, writes: ValidWrite[]): Promise<ForeignGrant[]> {
    const grants: ForeignGrant[] = []
    for (const { collection, rkey } of writes)
      grants.push(...(await this.db.all(selectForeignGrants, { owner, collection, rkey })))
    for (const cid of new Set(writes.flatMap(blobsOf).map((blob) => blob.cid)))
      grants.push(...(await this.db.all(selectBlobGrants, { owner, cid })))
    return grants
  }
}

function readGrantees(turn: OwnerTurn, write?: ValidWrite): Promise<unknown> {
  const grantees = write && 'grants' in write ? write.grants.map(({ grantee }) => grantee) : []
  return Promise.all(
    grantees.flatMap((grantee) => [
      readShare(turn, write!.collection, grantee),
      isClique(grantee) && readClique(turn, grantee),
    ]),
  )
}

export async function commit(write: OwnerWrite, caller: Caller, plan: Plan): Promise<WriteResult> {
  const { key, old, content, newClique } = plan
  const uri = recordUri(key)
  write.hasBegun = true
  if (!content) {
    if (old) await keepingVersion(write, old, true, () => removeRecord(write, old))
    return { uri }
  }
  // The grants come first, so that this version counts as made while their grantees could read.
  const clique = newClique && (await createClique(write, newClique, { madeBy: caller.scopes.app }))
  const grants: Grant[] = clique ? [{ grantee: clique }] : plan.grants
  for (const { grantee, expiresAt, role } of grants)
    await putEntry(write, { ...key, grantee }, 'allow', { expiresAt, role, precedesRecord: true })

  const { cid, json, validationStatus } = content
  const home = plan.grants.find(({ role }) => role === RANK.writer)?.grantee
  const stored = {
    ...key,
    cid,
    json,
    blobCids: content.blobs.map((blob) => blob.cid),
    clique: home,
  }
  await keepingVersion(write, old, false, () => storeRecord(write, stored, old))
  return { uri, cid, validationStatus, clique }
}
