import type { LexMap } from '@atproto/lex-data'
import { lexToJson } from '@atproto/lex-json'
import type { Ledger, OwnerWrite } from '../accounts/ledger.js'
import type { Caller } from '../auth/caller.js'
import { assertReferable } from '../blobs/blob-rows.js'
import type { BlobWriter } from '../blobs/blob-writer.js'
import { createClique } from '../cliques/clique-writer.js'
import { invalid } from '../errors.js'
import { type GrantWriter, addEntries } from '../grants/grant-writer.js'
import type { PrepareStockRecord } from '../host/host.js'
import { parseCollection, parseGrantees } from '../identifiers.js'
import { isClique, recordUri } from '../wire/ids.js'
import { type BlobReference, checkDataModel } from './data-model.js'
import type { LexiconFolder } from './lexicon-folder.js'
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
  grantees: string[]
  validationStatus?: string
}

export class RecordWriter {
  constructor(
    private readonly ledger: Ledger,
    private readonly prepareStock: PrepareStockRecord,
    private readonly lexicons: LexiconFolder,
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
    await this.grants.assertJoined(
      caller,
      puts.flatMap(({ grantees }) => grantees),
    )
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
    const grantees = parseGrantees(put.grantees)
    if (createGranteesClique && grantees.some(isClique)) {
      throw invalid('With createGranteesClique, every grantee must be a DID')
    }
    const blobs = checkDataModel(lexToJson(put.record), 'record')
    const isOperatorsToCheck = validate !== false && this.lexicons.defines(collection)
    const key = { owner: caller.did, collection, rkey: put.rkey }
    const stock = await this.prepareStock(key, put.record, isOperatorsToCheck ? false : validate)
    const { rkey, cid } = stock
    const json = JSON.stringify(lexToJson(stock.record))
    if (isOperatorsToCheck) this.lexicons.assertValid(collection, rkey, json)
    const validationStatus = isOperatorsToCheck ? 'valid' : stock.validationStatus
    return {
      action,
      collection,
      rkey,
      cid,
      json,
      blobs,
      grantees,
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
  const clique = one.createGranteesClique ? await createClique(write, one.grantees) : undefined
  await addEntries(write, {
    collection,
    rkey,
    grantees: clique ? [clique] : one.grantees,
    effect: 'allow',
  })
  return { uri, cid: one.cid, validationStatus: one.validationStatus, clique }
}

function assertSwap(uri: string, expected: string | null | undefined, old?: RecordHead): void {
  if (expected === undefined || expected === (old?.cid ?? null)) return
  throw invalid(old ? `${uri} is at ${old.cid}` : `${uri} does not exist`, 'InvalidSwap')
}
