// The one path of every write to a record. docs/architecture.md follows it.
import type { LexMap } from '@atproto/lex-data'
import { isClique, recordUri } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { forbidden, invalid } from '../../errors.js'
import { parseCollection } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import { assertReferable } from '../blobs/blob-rows.js'
import type { BlobWriter } from '../blobs/blob-writer.js'
import { createClique } from '../cliques/clique-writer.js'
import type { Grant } from '../grants/entries.js'
import type { GrantWriter } from '../grants/grant-writer.js'
import { grantOnWrite, parseGrants } from '../grants/write-grants.js'
import { type RecordHead, removeRecord, selectHead, storeRecord } from './record-rows.js'
import type { RecordValidator, ValidRecord } from './record-validator.js'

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

type ValidPut = Omit<Put, 'record' | 'grantees'> & ValidRecord & { grants: Grant[] }
type ValidWrite = ValidPut | Delete

export class RecordWriter {
  constructor(
    private readonly directory: Directory,
    private readonly ledger: Ledger,
    private readonly validator: RecordValidator,
    private readonly grants: GrantWriter,
    private readonly blobs: BlobWriter,
  ) {}

  /** Commits the writes, their grants and their blob references together, or none of them. */
  async apply(caller: Caller, repo: string, writes: RecordWrite[]): Promise<WriteResult[]> {
    const owner = await this.#authorise(caller, repo, writes)
    const valid = await this.#validate(caller, owner, writes)
    const blobs = valid.flatMap((one) => (one.action === 'delete' ? [] : one.blobs))
    // At the end of the transaction, the ledger tells its listeners: the log, the notices, the feed.
    return this.blobs.withStockUploads(owner, blobs, () =>
      this.ledger.write(owner, async (write) => {
        const results: WriteResult[] = []
        for (const one of valid) results.push(await commit(write, caller, one))
        return results
      }),
    )
  }

  async put(caller: Caller, repo: string, write: Put): Promise<WriteResult & { cid: string }> {
    const [result] = await this.apply(caller, repo, [write])
    return result as WriteResult & { cid: string }
  }

  /** What can be refused without reading the store. Resolves to the owner. */
  async #authorise(caller: Caller, repo: string, writes: RecordWrite[]): Promise<string> {
    const owner = repo === caller.did ? repo : await this.directory.resolveRepo(repo)
    if (owner !== caller.did) throw forbidden('Only its owner can write to a repo')
    for (const { collection } of writes) caller.scopes.assertRead(parseCollection(collection))
    return owner
  }

  /** Everything slow happens here, before the owner's lock is taken. */
  async #validate(caller: Caller, owner: string, writes: RecordWrite[]): Promise<ValidWrite[]> {
    const valid: ValidWrite[] = []
    for (const write of writes)
      valid.push(write.action === 'delete' ? write : await this.#validatePut(owner, write))
    await this.grants.assertJoinedForWrites(
      caller,
      valid.filter((one) => one.action !== 'delete'),
    )
    return valid
  }

  async #validatePut(owner: string, put: Put): Promise<ValidPut> {
    const { action, collection, rkey, createGranteesClique, swapRecord } = put
    const grants = parseGrants(put.grantees)
    if (
      createGranteesClique &&
      grants.some(({ grantee, expiresAt }) => isClique(grantee) || expiresAt)
    ) {
      throw invalid('With createGranteesClique, every grantee must be a DID, with no expiry')
    }
    const record = await this.validator.check({ owner, collection, rkey }, put.record, put.validate)
    return { ...record, action, collection, grants, createGranteesClique, swapRecord }
  }
}

async function commit(write: OwnerWrite, caller: Caller, one: ValidWrite): Promise<WriteResult> {
  const { collection, rkey } = one
  const key = { owner: write.owner, collection, rkey }
  const uri = recordUri(key)
  const old = await write.tx.first(selectHead, key)
  await judge(write, caller, one, old)
  if (one.action === 'delete') {
    if (old) await removeRecord(write, old)
    return { uri }
  }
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

/** What depends on the stored state, and so is decided under the owner's lock. */
async function judge(
  write: OwnerWrite,
  caller: Caller,
  one: ValidWrite,
  old?: RecordHead,
): Promise<void> {
  const uri = recordUri({ ...one, owner: write.owner })
  const action = one.action === 'put' ? (old ? 'update' : 'create') : one.action
  caller.scopes.assertWrite(one.collection, action)
  assertSwap(uri, one.swapRecord, old)
  if (one.action === 'delete') return
  if (old && action === 'create') throw invalid(`${uri} already exists`, 'RecordAlreadyExists')
  for (const blob of one.blobs) await assertReferable(write, blob, caller.scopes.collections)
}

function assertSwap(uri: string, expected: string | null | undefined, old?: RecordHead): void {
  if (expected === undefined || expected === (old?.cid ?? null)) return
  throw invalid(old ? `${uri} is at ${old.cid}` : `${uri} does not exist`, 'InvalidSwap')
}
