import type { Readable } from 'node:stream'
import { sql } from 'kysely'
import { recordUri } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { EndedEntries } from '../../access/ended-entries.js'
import type { FoundEntries } from '../../access/past-state.js'
import { maySeeVersion } from '../../access/past-access.js'
import { type PrincipalResolver, foreignGrantsAt } from '../../access/principals.js'
import { route } from '../../access/routing.js'
import { type Principal, mayRead, currentState } from '../../access/rule.js'
import { mayReadVersions } from '../../access/write-access.js'
import { denied } from '../../errors.js'
import type { ByteRange } from '../../host/blob-storage.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Reader } from '../../store/sql/database.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { pacer } from '../../util/async.js'
import type { ReadLog } from '../audit/read-log.js'
import { BlobBytes } from './blob-bytes.js'
import { type BlobQuery, type ReadableBlob, confineQuery } from './blob-query.js'
import { type BlobKey, type BlobRow, blobNotFound, findOwnBlob, selectUpload } from './blob-rows.js'
import { blobStoreFailure } from './loose-objects.js'
import type { RemoteBlobs } from './remote-blobs.js'

type Reference = { collection: string; rkey: string }

const selectThroughRecord = statement((p: Slots<BlobKey & Principal & Confinement>, _, dialect) => {
  const target = {
    owner: p.owner,
    collection: sql<string>`ref.collection`,
    rkey: sql<string>`ref.rkey`,
  }
  const isReferrer = sql`r.owner = ref.owner and r.collection = ref.collection and r.rkey = ref.rkey`
  return sql<BlobRow & Reference>`
    select b.*, ref.collection, ref.rkey
    from blob b cross join blob_ref ref ${dialect.lookUp('record r', isReferrer)}
    where b.owner = ${p.owner} and b.cid = ${p.cid} and b.taken_down = 0
      and ref.owner = b.owner and ref.cid = b.cid and ${confinedTo(p, target.collection, dialect)}
      and r.taken_down = 0 and ${mayRead(target, currentState(p, dialect))}
    limit 1`
})
/** A version's references have keys of the form `<rkey>/<at>`. */
const selectVersionReferences = statement(
  (p: Slots<BlobKey & Confinement>, _, dialect) => sql<Reference>`
  select collection, rkey from blob_ref where ${matches(p, 'owner', 'cid')} and rkey || '' like '%/%'
    and ${confinedTo(p, sql`collection`, dialect)} limit ${sql.lit(BATCH_ROWS)}`,
)

const selectThroughVersion = statement(
  (p: Slots<BlobKey & Reference & Principal & FoundEntries & { at: number }>, _, dialect) => sql<
    BlobRow & Reference
  >`
  select b.*, v.collection, v.rkey from blob b cross join version v
  where b.owner = ${p.owner} and b.cid = ${p.cid} and b.taken_down = 0
    and v.owner = ${p.owner} and v.collection = ${p.collection} and v.rkey = ${p.rkey} and v.at = ${p.at} and ${maySeeVersion(p, dialect)}`,
)

async function findThroughVersion(
  db: Reader,
  asked: BlobKey & Principal & Confinement,
): Promise<(BlobRow & Reference) | undefined> {
  const histories = new Map<string, EndedEntries>()
  const pause = pacer()
  for (const { collection, rkey: referrer } of await db.all(selectVersionReferences, asked)) {
    const [rkey = '', at] = referrer.split('/')
    const key = { owner: asked.owner, collection, rkey }
    await pause()
    // So that a stranger cannot have the history searched.
    if (!(await mayReadVersions(db, asked, key))) continue
    const ended = histories.get(recordUri(key)) ?? new EndedEntries(db, key, asked.reader)
    histories.set(recordUri(key), ended)
    const { found } = await ended.forVersions({ before: Number(at) + 1, cid: '', among: 1 })
    const blob = await db.first(selectThroughVersion, {
      ...asked,
      ...key,
      ...found,
      at: Number(at),
    })
    if (blob) return blob
  }
  return undefined
}

export const selectBlobGrants = statement((p: Slots<BlobKey>, _, dialect) => {
  const references = sql`from blob_ref where ${matches(p, 'owner', 'cid')}`
  const keys = sql`select collection, rkey ${references} union select collection, '' ${references}`
  return foreignGrantsAt(p.owner, keys, dialect)
})

/** Someone else may reference only a blob that they uploaded, or can read now. */
export async function mayReference(
  tx: Reader,
  principal: Principal,
  { owner, cid, collections }: BlobQuery,
): Promise<boolean> {
  if (await tx.first(selectUpload, { owner, cid, did: principal.reader })) return true
  return (
    (await tx.first(selectThroughRecord, {
      owner,
      cid,
      ...principal,
      ...confinement(collections),
    })) !== undefined
  )
}

export class BlobReader {
  constructor(
    private readonly db: Reader,
    private readonly bytes: BlobBytes,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly remote: RemoteBlobs,
    private readonly readLog: ReadLog,
  ) {}

  async get(caller: Caller, asked: BlobQuery): Promise<ReadableBlob> {
    const query = confineQuery(caller, asked)
    const { owner, cid } = query
    if ((await route(this.directory, caller, owner)) === 'elsewhere') {
      return this.remote.get(caller.did, query)
    }
    const blob =
      caller.did === owner ? await this.#asOwner(query) : await this.#asReader(caller.did, query)
    if (caller.steward) this.readLog.noteBlobRead(caller.steward.did, owner, cid)
    const open = (range?: ByteRange): Promise<Readable> =>
      this.bytes.read(blob, range).catch((error) => Promise.reject(blobStoreFailure(error)))
    return { cid, mimeType: blob.mime_type, size: blob.size, open }
  }

  async #asOwner({ owner, cid, collections }: BlobQuery): Promise<BlobRow> {
    const blob = await findOwnBlob(this.db, { owner, cid }, collections)
    if (!blob) throw blobNotFound(cid)
    return blob
  }

  async #asReader(reader: string, { owner, cid, collections }: BlobQuery): Promise<BlobRow> {
    const { blob } = await this.principals.read(
      reader,
      async (principal) => {
        const asked = { owner, cid, ...principal, ...confinement(collections) }
        const found =
          (await this.db.first(selectThroughRecord, asked)) ??
          (await findThroughVersion(this.db, asked))
        return { allowed: found !== undefined, blob: found }
      },
      () => this.db.all(selectBlobGrants, { owner, cid }),
    )
    if (!blob) throw denied()
    this.readLog.noteRead(reader, 'readBlob', blob)
    return blob
  }
}
