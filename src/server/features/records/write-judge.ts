import { hash } from 'node:crypto'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import { canonicalJson } from '../../../protocol/json.js'
import { valuesAtPaths } from '../../../protocol/patch.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { sawLastChange } from '../../access/last-change.js'
import { STILL_CURRENT } from '../../access/past-access.js'
import type { ResolvedPrincipal } from '../../access/principals.js'
import { causeOfRefusal } from '../../access/refusal-causes.js'
import {
  type Attempt,
  assertAllowed,
  mayUndoDeletion,
  mayWrite,
} from '../../access/write-access.js'
import { invalid, isNamed } from '../../errors.js'
import { type BlobReference, checkDataModel } from '../../formats/data-model.js'
import type { RecordHead } from '../../store/lookups.js'
import type { WriteContext } from '../../store/write-context.js'
import { pacer } from '../../util/async.js'
import { mayReference } from '../blobs/blob-reader.js'
import { assertReferable } from '../blobs/blob-rows.js'
import { openCollections, requireOwnClique } from '../cliques/clique-rows.js'
import { liveKey, lookupDocument } from '../documents/document-rows.js'
import type { Grant } from '../grants/entries.js'
import { planGrants } from '../grants/write-grants.js'
import type { PatchResults } from './patch-results.js'
import { readRecord } from './record-query.js'
import type { ValidRecord } from './record-validator.js'
import type { Restore, ValidPatch, ValidWrite } from './record-writes.js'
import { Unprepared } from './unprepared.js'
import {
  type VisibleVersion,
  newestVisibleVersion,
  selectDeletedBy,
  valueOfVersion,
} from './version-query.js'
import { planRetention } from './version-retention.js'
import { selectNewestVersion } from './version-rows.js'
import type { Plan } from './write-plan.js'

/** What a transaction works out itself, in bytes of records and patches. More is prepared outside it. */
const PATCHED_UNDER_LOCK = 150_000
/** The newest versions that have the value asked for. A restore judges them under the owner's lock. */
const JUDGED_FOR_RESTORE = 200

/** Decides what depends on the stored state, under the owner's lock. It changes nothing. */
export class WriteJudge {
  #patchedBytes = 0

  constructor(
    private readonly ctx: WriteContext,
    private readonly caller: Caller,
    private readonly resolved: ResolvedPrincipal,
    private readonly patches: PatchResults,
  ) {}

  async plan(one: ValidWrite): Promise<Plan> {
    const plan = await this.#planChange(one)
    const retention = plan.old && (await planRetention(this.ctx, plan.old))
    return { ...plan, retention, isUnchanged: retention && plan.content?.cid === plan.old!.cid }
  }

  async #planChange(one: ValidWrite): Promise<Plan> {
    const { ctx, caller } = this
    const { collection, rkey } = one
    const key = { owner: ctx.owner, collection, rkey }
    const old = await ctx.head(key)
    if (one.action === 'undelete') return this.#planUndelete(key, old)
    // First, so that no other answer tells a stranger what exists.
    if (!ctx.isByOwner) await this.#assertMayWrite(one, key, old)
    if (one.action === 'put' || one.action === 'restore')
      caller.scopes.assertWrite(collection, old ? 'update' : 'create')
    assertSwap(key, one.swapRecord, old)
    if (one.ifSeen) await this.#assertSeen(key, one)

    // The condition says nothing of the document's edits, and a move's copy has no document.
    if (
      one.action === 'delete' &&
      one.ifSeen &&
      (await ctx.tx.first(lookupDocument.one, liveKey(key)))
    )
      throw invalid(
        'A record that has a document cannot be moved, or deleted on a condition',
        'InvalidSwap',
      )
    if (one.action === 'delete') return { key, old, grants: [] }
    if (one.action === 'restore') return this.#planRestore(one, key, old)
    if (one.action === 'patch')
      return { key, old, grants: [], content: await this.#patched(one, key, old) }
    if (old && one.action === 'create')
      throw invalid(`${recordUri(key)} already exists`, 'RecordAlreadyExists')

    await this.#assertReferable(one.blobs)
    const plan = { key, old, content: one }
    if (!ctx.isByOwner)
      return { ...plan, grants: one.grants.map(({ grantee }) => ({ grantee, role: RANK.writer })) }
    if (!one.createGranteesClique)
      return {
        ...plan,
        grants: await planGrants(ctx, caller, key, one.grants, old !== undefined),
      }
    caller.scopes.assertShareOnWrite(collection)
    return { ...plan, grants: [], newClique: one.grants.map(({ grantee }) => grantee) }
  }

  /** It lets a second delete of a record through, which finds nothing to change. */
  async #assertMayWrite(one: Attempt, key: RecordKey, old?: RecordHead): Promise<void> {
    const { tx, now } = this.ctx
    try {
      await assertAllowed(this.resolved, now, (principal) => mayWrite(tx, principal, one, key, old))
    } catch (error) {
      if (!isNamed(error, 'Forbidden')) throw error
      const principal = { ...this.resolved, now }
      const isEdit = ['put', 'patch', 'delete'].includes(one.action)
      if (old || !isEdit || !(await sawLastChange(tx, principal.reader, key)))
        throw (await causeOfRefusal(tx, principal, one, key, old)) ?? error
      if (one.action !== 'delete') throw invalid('The record has been deleted', 'RecordNotFound')
    }
  }

  async #assertSeen(key: RecordKey, one: ValidWrite): Promise<void> {
    const { record } = await readRecord(this.ctx.tx, { ...this.resolved, now: this.ctx.now }, key)
    let value = record && JSON.parse(record.json)
    if (value && one.action === 'patch' && one.ifSeen!.isOfPaths)
      value = valuesAtPaths(value, one.patch)
    if (one.ifSeen!.hash === (value ? hash('sha256', canonicalJson(value)) : '')) return
    throw invalid(`${recordUri(key)} has been changed meanwhile`, 'InvalidSwap')
  }

  /** Whoever may see a version may reference its blobs. */
  async #planRestore(one: Restore, key: RecordKey, old?: RecordHead): Promise<Plan> {
    const { ctx } = this
    const { cid } = one
    const asked = {
      ...key,
      ...this.resolved,
      now: this.ctx.now,
      before: STILL_CURRENT,
      cid,
      among: JUDGED_FOR_RESTORE,
    }
    const version = await newestVisibleVersion(ctx.tx, asked)
    if (!version)
      throw invalid('The record has no such version that you may see', 'VersionNotFound')
    return this.#planReturn(version, key, one.inClique, old)
  }

  /** Every refusal is the same, so that it tells nobody what is at the key. */
  async #planUndelete(key: RecordKey, old?: RecordHead): Promise<Plan> {
    const { tx, author, isByOwner, now } = this.ctx
    const version = old ? undefined : await tx.first(selectDeletedBy, { ...key, author })
    const refusal = invalid(
      'You have no deletion to undo here. That takes keepVersions for the collection, and the role that you had',
      'VersionNotFound',
    )
    if (!version) throw refusal
    if (!isByOwner)
      await assertAllowed(this.resolved, now, (principal) =>
        mayUndoDeletion(tx, principal, key, version.created_by),
      ).catch((error) => Promise.reject(isNamed(error, 'Forbidden') ? refusal : error))
    return this.#planReturn(version, key, true)
  }

  async #planReturn(
    version: VisibleVersion,
    key: RecordKey,
    inClique: boolean,
    old?: RecordHead,
  ): Promise<Plan> {
    const { ctx } = this
    const { cid } = version
    const json = await valueOfVersion(ctx.tx, key, version)
    const blobs = checkDataModel(JSON.parse(json), 'record')
    for await (const blob of distinct(blobs)) await assertReferable(ctx, blob)
    const plan = { key, old, content: { rkey: key.rkey, cid, json, blobs } }
    const grants = !old && inClique ? await this.#formerGrant(key) : []
    // The key has been used again, and the value would reach a group that never had it.
    const clique = old?.clique ?? grants[0]?.grantee
    if (clique && version.clique && clique !== version.clique)
      throw invalid('That version is of an earlier record at this key, which was in another clique')
    return { ...plan, grants, createdBy: version.created_by, versionAt: version.at }
  }

  /** The entry that put a deleted record in its clique, if it was in one. */
  async #formerGrant(key: RecordKey): Promise<Grant[]> {
    const { ctx } = this
    const { cid, clique: grantee } = (await ctx.tx.first(selectNewestVersion, key))!
    if (cid !== '' || !grantee) return []
    // An allow would take the place of a deny that the owner has added since.
    if ((await ctx.entry({ ...key, grantee }))?.effect === 'deny') return []
    if (!openCollections(await requireOwnClique(ctx, grantee)).includes(key.collection))
      this.caller.scopes.assertShareOnWrite(key.collection)
    return [{ grantee, role: RANK.writer }]
  }

  async #patched(one: ValidPatch, key: RecordKey, old?: RecordHead): Promise<ValidRecord> {
    if (!old || old.taken_down) throw recordNotFound()
    let patched = this.patches.known(one, old.cid)
    if (!patched) {
      this.#patchedBytes += old.size + JSON.stringify(one.patch).length
      if (this.#patchedBytes > PATCHED_UNDER_LOCK) throw new Unprepared()
      const { record } = await readRecord(this.ctx.tx, { ...this.resolved, now: this.ctx.now }, key)
      if (!record) throw recordNotFound()
      patched = await this.patches.apply(one, record)
    }
    await this.#assertReferable(patched.newBlobs)
    return patched.content
  }

  async #assertReferable(blobs: BlobReference[]): Promise<void> {
    const { ctx } = this
    const { collections } = this.caller.scopes
    for await (const blob of distinct(blobs)) {
      const query = { owner: ctx.owner, cid: blob.cid, collections }
      if (!ctx.isByOwner)
        await assertAllowed(this.resolved, ctx.now, (principal) =>
          mayReference(ctx.tx, principal, query),
        )
      await assertReferable(ctx, blob, ctx.isByOwner ? collections : undefined)
    }
  }
}

/** A record can hold thousands, so other requests get a turn between them. */
async function* distinct(blobs: BlobReference[]): AsyncGenerator<BlobReference> {
  const pause = pacer()
  for (const blob of new Map(blobs.map((one) => [JSON.stringify(one), one])).values()) {
    yield blob
    await pause()
  }
}

function recordNotFound(): Error {
  return invalid('There is no such record', 'RecordNotFound')
}

function assertSwap(key: RecordKey, expected: string | null | undefined, old?: RecordHead): void {
  if (expected === undefined || expected === (old?.cid ?? null)) return
  throw invalid(`${recordUri(key)} ${old ? `is at ${old.cid}` : 'does not exist'}`, 'InvalidSwap')
}
