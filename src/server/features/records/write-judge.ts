import type { LexMap } from '@atproto/lex-data'
import { type JsonValue, jsonToLex } from '@atproto/lex-json'
import { hash } from 'node:crypto'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import { canonicalJson, type Fields } from '../../../protocol/json.js'
import { type Patch, PatchError, applyPatch } from '../../../protocol/patch.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Viewpoint } from '../../access/rule.js'
import type { Outlook } from '../../access/viewpoints.js'
import { assertAllowed, mayChange, mayCreate, roleFor } from '../../access/write-access.js'
import { invalid } from '../../errors.js'
import { type BlobReference, checkDataModel } from '../../formats/data-model.js'
import { LIMITS } from '../../limits.js'
import { OwnerWrite } from '../../store/owner-write.js'
import { mayReference } from '../blobs/blob-reader.js'
import { assertReferable } from '../blobs/blob-rows.js'
import type { Grant } from '../grants/entries.js'
import { planGrants } from '../grants/write-grants.js'
import { readRecord } from './record-query.js'
import { type RecordHead } from './record-rows.js'
import type { RecordValidator, ValidRecord } from './record-validator.js'
import type { ValidWrite } from './record-writes.js'
import { selectSeenVersions, STILL_CURRENT, valueOfVersion } from './version-query.js'

/** A write that has been allowed. Only a quota can still stop it. */
export interface Plan {
  key: RecordKey
  old?: RecordHead
  /** Missing for a deletion. */
  content?: ValidRecord
  grants: Grant[]
  /** The members of a clique to make and grant to. */
  newClique?: string[]
  /** After a patch. */
  value?: Fields
}

// Patches are worked out under the owner's lock, so one call's are bounded.
const PATCHED_BYTES_PER_CALL = 20_000_000

/** Decides what depends on the stored state, under the owner's lock. It changes nothing. */
export class WriteJudge {
  #readBytes = 0

  constructor(
    private readonly write: OwnerWrite,
    private readonly caller: Caller,
    private readonly outlook: Outlook,
    private readonly validator: RecordValidator,
    private readonly review?: { check(one: ValidWrite, plan: Plan, actor: string): void },
  ) {}

  get isSpent(): boolean {
    return this.#readBytes > PATCHED_BYTES_PER_CALL
  }

  /** `seen` is the fingerprint that the value must have, or empty if there must be none. */
  async plan(one: ValidWrite, seen?: string): Promise<Plan> {
    const plan = await this.#plan(one, seen)
    this.review?.check(one, plan, this.caller.did)
    return plan
  }

  async #plan(one: ValidWrite, seen?: string): Promise<Plan> {
    const { write, caller } = this
    const { collection, rkey } = one
    const key = { owner: write.owner, collection, rkey }
    const old = await write.turn.head(key)
    if (write.author)
      await assertAllowed(this.outlook, (viewpoint) => this.#mayWrite(viewpoint, one, key, old))
    if (one.action === 'put' || one.action === 'restore')
      caller.scopes.assertWrite(collection, old ? 'update' : 'create')
    assertSwap(key, one.swapRecord, old)
    if (seen !== undefined) await this.#assertSeen(key, seen)
    if (one.action === 'delete') return { key, old, grants: [] }
    if (one.action === 'restore')
      return { key, old, grants: [], content: await this.#restored(key, one.cid) }
    if (one.action === 'patch')
      return { key, old, grants: [], ...(await this.#patched(key, one.patch)) }

    if (old && one.action === 'create')
      throw invalid(`${recordUri(key)} already exists`, 'RecordAlreadyExists')
    await this.#assertReferable(one.blobs)
    const plan = { key, old, content: one }
    if (write.author)
      return { ...plan, grants: one.grants.map(({ grantee }) => ({ grantee, role: RANK.writer })) }
    if (!one.createGranteesClique)
      return {
        ...plan,
        grants: await planGrants(write, caller, key, one.grants, old !== undefined),
      }
    caller.scopes.assertShareOnWrite(collection)
    return { ...plan, grants: [], newClique: one.grants.map(({ grantee }) => grantee) }
  }

  /** For anyone but the owner. It comes first, so that no other answer tells a stranger what exists. */
  async #mayWrite(
    viewpoint: Viewpoint,
    one: ValidWrite,
    key: RecordKey,
    old?: RecordHead,
  ): Promise<boolean> {
    const { tx } = this.write
    if (old?.taken_down) return false
    if (one.action === 'restore')
      return (
        (await roleFor(tx, viewpoint, key)) >= RANK.writer &&
        (old !== undefined || mayCreate(tx, viewpoint, key))
      )
    if (one.action === 'create' || one.action === 'put') {
      const [grant, ...more] = one.grants
      if (one.createGranteesClique || more.length > 0 || grant?.expiresAt) return false
      if (!old) return mayCreate(tx, viewpoint, key, grant?.grantee)
      if (grant && one.action === 'put') return false
    }
    // With nothing to change, the write goes on only to be told so.
    return mayChange(
      tx,
      viewpoint,
      key,
      old && one.action !== 'create' ? old.created_by : viewpoint.reader,
    )
  }

  async #assertSeen(key: RecordKey, seen: string): Promise<void> {
    const { record } = await readRecord(this.write.tx, { ...this.outlook, now: Date.now() }, key)
    this.#readBytes += record?.json.length ?? 0
    if (seen === (record ? hash('sha256', canonicalJson(JSON.parse(record.json))) : '')) return
    throw invalid(`${recordUri(key)} has been changed meanwhile`, 'InvalidSwap')
  }

  /** Whoever may see a version may reference its blobs. */
  async #restored(key: RecordKey, cid: string): Promise<ValidRecord> {
    const { write } = this
    const asked = { ...key, ...this.outlook, now: Date.now(), before: STILL_CURRENT, cid, limit: 1 }
    const version = await write.tx.first(selectSeenVersions, asked)
    if (!version)
      throw invalid('The record has no such version that you may see', 'VersionNotFound')
    const json = await valueOfVersion(write.tx, key, version)
    const blobs = checkDataModel(JSON.parse(json), 'record')
    for (const blob of blobs) await assertReferable(write, blob)
    return { rkey: key.rkey, cid, json, blobs }
  }

  async #patched(key: RecordKey, patch: Patch): Promise<Pick<Plan, 'content' | 'value'>> {
    if (this.isSpent)
      throw invalid(`One call can patch at most ${PATCHED_BYTES_PER_CALL} bytes of records`)
    const { record } = await readRecord(this.write.tx, { ...this.outlook, now: Date.now() }, key)
    if (!record) throw invalid('There is no such record', 'RecordNotFound')
    this.#readBytes += record.json.length
    const before = JSON.parse(record.json)
    const value = refusingBadPatch(() => applyPatch(before, patch))
    checkDataModel(value, 'record')
    const content = await this.validator.check(key, jsonToLex(value as JsonValue) as LexMap)
    if (
      Buffer.byteLength(content.json) > Math.max(LIMITS.jsonBytes, Buffer.byteLength(record.json))
    ) {
      throw invalid(`A patch cannot grow a record past ${LIMITS.jsonBytes} bytes`)
    }
    const held = new Set(checkDataModel(before, 'record').map((blob) => JSON.stringify(blob)))
    await this.#assertReferable(content.blobs.filter((blob) => !held.has(JSON.stringify(blob))))
    return { content, value: JSON.parse(content.json) }
  }

  async #assertReferable(blobs: BlobReference[]): Promise<void> {
    const { write } = this
    const { collections } = this.caller.scopes
    for (const blob of blobs) {
      const query = { owner: write.owner, cid: blob.cid, collections }
      if (write.author)
        await assertAllowed(this.outlook, (viewpoint) => mayReference(write.tx, viewpoint, query))
      await assertReferable(write, blob, write.author ? undefined : collections)
    }
  }
}

export function refusingBadPatch<T>(work: () => T): T {
  try {
    return work()
  } catch (error) {
    throw error instanceof PatchError ? invalid(error.message.toWellFormed()) : error
  }
}

function assertSwap(key: RecordKey, expected: string | null | undefined, old?: RecordHead): void {
  if (expected === undefined || expected === (old?.cid ?? null)) return
  throw invalid(`${recordUri(key)} ${old ? `is at ${old.cid}` : 'does not exist'}`, 'InvalidSwap')
}
