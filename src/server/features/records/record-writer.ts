import type { LexMap } from '@atproto/lex-data'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertReferable } from '../blobs/blob-rows.js'
import type { BlobWriter } from '../blobs/blob-writer.js'
import { createClique } from '../cliques/clique-writer.js'
import { invalid } from '../../errors.js'
import type { GrantWriter } from '../grants/grant-writer.js'
import type { Grant } from '../grants/entries.js'
import { grantOnWrite, parseGrants } from '../grants/write-grants.js'
import { parseCollection } from '../../formats/identifiers.js'
import { isClique, recordUri } from '../../../protocol/ids.js'
import type { BlobReference } from '../../formats/data-model.js'
import type { RecordValidator } from './record-validator.js'
import { type RecordHead, removeRecord, selectHead, storeRecord } from './record-rows.js'

interface Put {
  action: 'create' | 'put'
  collection: string
  rkey?: string
  record: LexMap
  validate?: boolean
  grantees?: object[]
  createGranteesClique?: boolean
  swapRecord?: string | null
}

interface Delete {
  action: 'delete'
  collection: string
  rkey: string
  swapRecord?: string | null
}

export type RecordWrite = Put | Delete

export interface WriteResult {
  uri: string
  cid?: string
  validationStatus?: string
  clique?: string
}

interface PreparedPut extends Omit<Put, 'record' | 'grantees'> {
  rkey: string
  cid: string
  json: string
  blobs: BlobReference[]
  grants: Grant[]
  validationStatus?: string
}

export class RecordWriter {
  constructor(
    private readonly ledger: Ledger,
    private readonly validator: RecordValidator,
    private readonly grants: GrantWriter,
    private readonly blobs: BlobWriter,
  ) {}

  /** Commits the writes, their grants and their blob references together, or none of them. */
  async apply(caller: Caller, writes: RecordWrite[]): Promise<WriteResult[]> {
    const prepared: (PreparedPut | Delete)[] = []
    for (const write of writes) {
      caller.scopes.assertRead(parseCollection(write.collection))
      prepared.push(write.action === 'delete' ? write : await this.#prepare(caller, write))
    }
    const puts = prepared.filter((write) => write.action !== 'delete')
    await this.grants.assertJoinedForWrites(caller, puts)
    return this.blobs.withStockUploads(
      caller.did,
      puts.flatMap(({ blobs }) => blobs),
      () =>
        this.ledger.write(caller.did, async (write) => {
          const results: WriteResult[] = []
          for (const one of prepared) results.push(await applyOne(write, caller, one))
          return results
        }),
    )
  }

  async put(caller: Caller, write: Put): Promise<WriteResult & { cid: string }> {
    const [result] = await this.apply(caller, [write])
    return result as WriteResult & { cid: string }
  }

  async #prepare(caller: Caller, put: Put): Promise<PreparedPut> {
    const { action, collection, validate, createGranteesClique, swapRecord } = put
    const grants = parseGrants(put.grantees)
    if (
      createGranteesClique &&
      grants.some(({ grantee, expiresAt }) => isClique(grantee) || expiresAt)
    ) {
      throw invalid('With createGranteesClique, every grantee must be a DID, with no expiry')
    }
    const key = { owner: caller.did, collection, rkey: put.rkey }
    const { rkey, cid, json, blobs, validationStatus } = await this.validator.check(
      key,
      put.record,
      validate,
    )
    return {
      action,
      collection,
      rkey,
      cid,
      json,
      blobs,
      grants,
      createGranteesClique,
      swapRecord,
      validationStatus,
    }
  }
}

async function applyOne(
  write: OwnerWrite,
  caller: Caller,
  one: PreparedPut | Delete,
): Promise<WriteResult> {
  const { collection, rkey } = one
  const key = { owner: write.owner, collection, rkey }
  const uri = recordUri(key)
  const old = await write.tx.first(selectHead, key)
  const action = one.action === 'put' ? (old ? 'update' : 'create') : one.action
  caller.scopes.assertWrite(collection, action)
  assertSwap(uri, one.swapRecord, old)
  if (one.action === 'delete') {
    if (old) await removeRecord(write, old)
    return { uri }
  }
  if (old && action === 'create') throw invalid(`${uri} already exists`, 'RecordAlreadyExists')
  for (const blob of one.blobs) await assertReferable(write, blob, caller.scopes.collections)
  await storeRecord(write, { ...one, blobCids: one.blobs.map(({ cid }) => cid) }, old)
  const members = one.grants.map(({ grantee }) => grantee)
  const clique = one.createGranteesClique
    ? await createClique(write, members, { madeBy: caller.scopes.app })
    : undefined
  await grantOnWrite(
    write,
    caller,
    { collection, rkey },
    clique ? [{ grantee: clique }] : one.grants,
    old !== undefined,
  )
  return { uri, cid: one.cid, validationStatus: one.validationStatus, clique }
}

function assertSwap(uri: string, expected: string | null | undefined, old?: RecordHead): void {
  if (expected === undefined || expected === (old?.cid ?? null)) return
  throw invalid(old ? `${uri} is at ${old.cid}` : `${uri} does not exist`, 'InvalidSwap')
}
