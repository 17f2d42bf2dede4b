import type { LexMap } from '@atproto/lex-data'
import { type JsonValue, jsonToLex } from '@atproto/lex-json'
import { XRPCError } from '@atproto/xrpc-server'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import { applyPatch, PatchError } from '../../../protocol/patch.js'
import { may } from '../../access/policy.js'
import type { Principal } from '../../access/rule.js'
import { invalid } from '../../errors.js'
import {
  assertFewContainers,
  type BlobReference,
  checkDataModel,
} from '../../formats/data-model.js'
import { LARGE_BYTES, LIMITS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import { beforeLongStep } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { readRecord } from './record-query.js'
import type { RecordValidator, ValidRecord } from './record-validator.js'
import type { ValidPatch, ValidWrite } from './record-writes.js'
import { MOST_PER_BATCH, tooLargeBatch } from './write-limits.js'

type Pause = () => Promise<void> | undefined
type Value = { cid: string; json: string }

export interface Patched {
  content: ValidRecord
  /** Those that the record did not reference before. */
  newBlobs: BlobReference[]
}

/** Works out what patches give, and remembers that for the value that each was applied to. */
export class PatchResults {
  readonly #results = new Map<ValidPatch, { base: string; outcome: Patched | XRPCError }>()

  constructor(
    private readonly validator: RecordValidator,
    private readonly owner: string,
  ) {}

  /** Undefined unless it has been applied to that value. Throws what it was refused with. */
  known(one: ValidPatch, base: string): Patched | undefined {
    const result = this.#results.get(one)
    if (result?.base !== base) return undefined
    if (result.outcome instanceof XRPCError) throw result.outcome
    return result.outcome
  }

  async apply(one: ValidPatch, { cid, json }: Value, pause: Pause = pacer()): Promise<Patched> {
    if (this.#results.get(one)?.base !== cid) {
      const outcome = await this.#patch(one, json, pause).catch((error) =>
        error instanceof XRPCError ? error : Promise.reject(error),
      )
      this.#results.set(one, { base: cid, outcome })
    }
    return this.known(one, cid)!
  }

  /** With no lock held, applies each patch to what the store and the writes before it leave there. */
  async prepare(db: Reader, principal: Principal, writes: ValidWrite[]): Promise<void> {
    const values = await this.#readPatched(db, principal, writes)
    const short = pacer()
    let bytes = 0
    for (const one of writes) {
      const uri = recordUri(this.#keyOf(one))
      const value = values.get(uri)
      if (one.action === 'create' || one.action === 'put') values.set(uri, one)
      if (one.action !== 'patch' || !value) continue
      if ((bytes += value.json.length) > MOST_PER_BATCH.bytes) throw tooLargeBatch('bytes')
      const pause = value.json.length < LARGE_BYTES ? short : () => beforeLongStep(principal.reader)
      try {
        values.set(uri, (await this.apply(one, value, pause)).content)
      } catch (error) {
        // The transaction gives the refusal, once it has judged the caller and the writes before.
        if (error instanceof XRPCError) return
        throw error
      }
    }
  }

  /** Only through the rule, so that neither the work nor its limit tells of another record. */
  async #readPatched(
    db: Reader,
    principal: Principal,
    writes: ValidWrite[],
  ): Promise<Map<string, Value>> {
    const values = new Map<string, Value>()
    const pause = pacer()
    let bytes = 0
    for (const one of writes.filter(({ action }) => action === 'patch')) {
      const key = this.#keyOf(one)
      const uri = recordUri(key)
      if (!values.has(uri)) {
        const { record } = await readRecord(db, principal, key)
        if (record && may(record.role!, 'changeOwnRecord')) values.set(uri, record)
      }
      bytes += values.get(uri)?.json.length ?? 0
      if (bytes > MOST_PER_BATCH.bytes) throw tooLargeBatch('bytes')
      await pause()
    }
    return values
  }

  /** Each stage walks the whole record, so other requests get a turn between them. */
  async #patch(one: ValidPatch, json: string, pause: Pause): Promise<Patched> {
    await pause()
    const before = JSON.parse(json)
    const held = new Set(checkDataModel(before, 'record').map((blob) => JSON.stringify(blob)))
    await pause()
    const value = refusingBadPatch(() => applyPatch(before, one.patch))
    await pause()
    assertFewContainers(value, 'The patched record')
    checkDataModel(value, 'record')
    await pause()
    const record = jsonToLex(value as JsonValue) as LexMap
    await pause()
    const content = await this.validator.check(this.#keyOf(one), record)
    if (Buffer.byteLength(content.json) > Math.max(LIMITS.jsonBytes, Buffer.byteLength(json)))
      throw invalid(`A patch cannot grow a record past ${LIMITS.jsonBytes} bytes`)
    await pause()
    return { content, newBlobs: content.blobs.filter((blob) => !held.has(JSON.stringify(blob))) }
  }

  #keyOf({ collection, rkey }: ValidWrite): RecordKey {
    return { owner: this.owner, collection, rkey }
  }
}

export function refusingBadPatch<T>(work: () => T): T {
  try {
    return work()
  } catch (error) {
    throw error instanceof PatchError ? invalid(error.message.toWellFormed()) : error
  }
}
