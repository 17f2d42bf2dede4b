import { isClique, recordUri } from '../../../protocol/ids.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import type { ForeignGrant, ResolvedPrincipal, PrincipalResolver } from '../../access/principals.js'
import { unavailable } from '../../errors.js'
import type { BlobReference } from '../../formats/data-model.js'
import type { StockBlob } from '../../host/stock-blobs.js'
import { lookupCollection, lookupEntries, lookupEntry, lookupHead } from '../../store/lookups.js'
import type { Reader, Writer } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import type { KeyedQueue } from '../../util/keyed-queue.js'
import { selectBlobGrants } from '../blobs/blob-reader.js'
import type { BlobWriter } from '../blobs/blob-writer.js'
import { lookupClique } from '../cliques/clique-rows.js'
import { lookupShare } from '../grants/entries.js'
import { selectForeignGrants } from '../grants/grant-reader.js'
import type { HookRunner } from '../hooks/hook-runner.js'
import { PatchResults } from './patch-results.js'
import type { RecordValidator } from './record-validator.js'
import { blobsOf, type ValidWrite } from './record-writes.js'
import { Unprepared } from './unprepared.js'
import { WriteJudge } from './write-judge.js'
import { WriteReview } from './write-review.js'

export interface WriteParts {
  db: Reader
  transactor: Transactor
  principals: PrincipalResolver
  validator: RecordValidator
  blobs: BlobWriter
  hooks: HookRunner
  /** In one process, calls that patch the same record take turns, or each would spoil the others' work. */
  patching: KeyedQueue
}

type Work<T> = (ctx: WriteContext, judge: WriteJudge) => Promise<T>

const MOST_ATTEMPTS = 10
/** A failure halfway makes a whole batch start over. So a long call runs alone, as does one that a hook may roll back. */
const LARGEST_BATCHED = 25
/** For each write. Prefetching comes before the writer is judged, so it must stay cheap. */
const PREFETCHED_GRANTEES = 10

/** One call's writes to one owner. It does the slow work outside their transaction, and keeps that for the next. */
export class WriteCall {
  /** Missing if the operator has no `beforeWrite`. */
  readonly review?: WriteReview
  readonly #patches: PatchResults
  /** Of the last attempt. */
  #resolved!: ResolvedPrincipal

  constructor(
    private readonly parts: WriteParts,
    readonly caller: Caller,
    private readonly owner: string,
  ) {
    if (parts.hooks.has('beforeWrite'))
      this.review = new WriteReview(parts.hooks, personOf(caller).did)
    this.#patches = new PatchResults(parts.validator, owner)
  }

  /** Whether `copyUploads` could have anything to copy. */
  async lacksBlobs(write: ValidWrite): Promise<boolean> {
    return !(await this.parts.blobs.holdsAll(this.owner, this.#ownersBlobs([write])))
  }

  /** Before their transaction, for blobs from the stock uploadBlob. Release the result once they have committed. */
  copyUploads(writes: ValidWrite[]): Promise<StockBlob[]> {
    return this.parts.blobs.copyStockUploads(this.owner, this.#ownersBlobs(writes))
  }

  releaseUploads(uploads: StockBlob[]): Promise<void> {
    return this.parts.blobs.releaseStockUploads(uploads)
  }

  /** Nobody else reaches the owner's stock uploads, and a home has none. */
  #ownersBlobs(writes: ValidWrite[]): BlobReference[] {
    return personOf(this.caller).did === this.owner ? writes.flatMap(blobsOf) : []
  }

  /** Runs `work` in a transaction. `needed` are those of `writes` without which it cannot commit. */
  async transact<T>(writes: ValidWrite[], needed: ValidWrite[], work: Work<T>): Promise<T> {
    const { owner } = this
    const result = await this.#attempt(writes, work)
    if (!(result instanceof Unprepared)) return result
    const uris = needed.flatMap((one) =>
      one.action === 'patch' ? recordUri({ ...one, owner }) : [],
    )
    return this.parts.patching.run(uris, () => this.#prepareAndRetry(writes, needed, work))
  }

  async #prepareAndRetry<T>(writes: ValidWrite[], needed: ValidWrite[], work: Work<T>): Promise<T> {
    for (let count = 0; count < MOST_ATTEMPTS; count++) {
      await this.#patches.prepare(
        this.parts.db,
        { ...this.#resolved, now: this.parts.principals.clock.now() },
        needed,
      )
      await this.review?.ask()
      const result = await this.#attempt(writes, work)
      if (!(result instanceof Unprepared)) return result
    }
    throw unavailable(
      'The record changed each time that this write had been checked. Try again',
      'WriteConflict',
    )
  }

  async #attempt<T>(writes: ValidWrite[], work: Work<T>): Promise<T | Unprepared> {
    const { caller, owner, review } = this
    const resolved = await this.parts.principals.resolve(
      caller.did,
      await this.#foreignGrants(writes),
    )
    this.#resolved = resolved
    const judged = async (ctx: WriteContext): Promise<T> => {
      const result = await work(ctx, new WriteJudge(ctx, caller, resolved, this.#patches))
      if (review?.hasQuestions) throw new Unprepared()
      return result
    }
    try {
      return await this.parts.transactor.transact(owner, judged, {
        caller,
        batchSize: writes.length <= LARGEST_BATCHED && !review ? writes.length : undefined,
        prefetch: (tx) => writes.flatMap((one) => prefetch(tx, owner, one)),
      })
    } catch (error) {
      if (error instanceof Unprepared) return error
      throw error
    }
  }

  /** The owner's grants to other people's cliques, whose hosts are asked before the lock is taken. */
  async #foreignGrants(writes: ValidWrite[]): Promise<ForeignGrant[]> {
    const { owner } = this
    const { db } = this.parts
    const grants: ForeignGrant[] = []
    if (this.caller.did === owner) return grants
    const pause = pacer()
    const keys = new Map(writes.map((one) => [`${one.collection}/${one.rkey}`, one]))
    for (const { collection, rkey } of keys.values()) {
      grants.push(...(await db.all(selectForeignGrants, { owner, collection, rkey })))
      await pause()
    }
    for (const cid of new Set(writes.flatMap(blobsOf).map((blob) => blob.cid))) {
      grants.push(...(await db.all(selectBlobGrants, { owner, cid })))
      await pause()
    }
    return grants
  }
}

/** What judging and storing a write will look up. Leaving something out costs only a round trip. */
function prefetch(tx: Writer, owner: string, one: ValidWrite): Promise<unknown>[] {
  const key = { owner, collection: one.collection, rkey: one.rkey }
  const reads: Promise<unknown>[] = [tx.find(lookupCollection, key), tx.find(lookupHead, key)]
  if (one.action === 'delete') reads.push(tx.find(lookupEntries, key))
  for (const { grantee } of 'grants' in one ? one.grants.slice(0, PREFETCHED_GRANTEES) : []) {
    reads.push(tx.find(lookupEntry, { ...key, grantee }), tx.find(lookupShare, { ...key, grantee }))
    if (isClique(grantee)) reads.push(tx.find(lookupClique, { clique: grantee }))
  }
  return reads
}
