import type { RecordKey } from '../../../protocol/ids.js'
import { type ListPage, mergePages } from '../../../protocol/list-order.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { isPlain, type ResolvedPrincipal, type PrincipalResolver } from '../../access/principals.js'
import { route } from '../../access/routing.js'
import type { Principal } from '../../access/rule.js'
import { type Owners, type Subjects, grantors, readersOf } from '../../access/subjects.js'
import { denied, invalid } from '../../errors.js'
import { BATCH_BYTES, LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { beforeLongStep, type AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { BoundedMap } from '../../util/bounded-map.js'
import type { ReadLog } from '../audit/read-log.js'
import { allowedGrantees, selectForeignGrants } from '../grants/grant-reader.js'
import {
  granteeBytes,
  listLocal,
  type ListQuery,
  listSoleStream,
  type SoleStream,
} from './list-local.js'
import { type ReadableRecord, type Reading, readRecord } from './record-query.js'
import type { RemoteRecords } from './remote-records.js'
import { SharedGets } from './shared-gets.js'

type Page = ListPage<ReadableRecord>

export class RecordReader {
  readonly #gets: SharedGets
  readonly #soleStreams = new BoundedMap<string, SoleStream>(20_000)

  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly subjects: Subjects,
    private readonly principals: PrincipalResolver,
    private readonly remote: RemoteRecords,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
  ) {
    this.#gets = new SharedGets(db, limiter, principals.clock)
  }

  async get(caller: Caller, key: RecordKey, includePermissions = false): Promise<ReadableRecord> {
    caller.scopes.assertRead(key.collection)
    if ((await route(this.directory, caller, key.owner)) === 'elsewhere') {
      return this.remote.get(caller.did, key, includePermissions)
    }
    const read = (principal: Principal): Promise<Reading> =>
      includePermissions ? this.#readWithGrantees(principal, key) : this.#gets.read(principal, key)
    const { allowed, record } = await this.principals.read(caller.did, read, () =>
      this.db.all(selectForeignGrants, key),
    )
    if (!allowed) throw denied()
    if (!record) throw invalid('There is no such record', 'RecordNotFound')
    this.readLog.noteRead(personOf(caller).did, 'read', key)
    return record
  }

  async list(
    caller: Caller,
    subjects: string[] | undefined,
    asked: ListQuery,
  ): Promise<Page & { unreachable: string[] }> {
    const dids = await this.subjects.parse(subjects)
    const query = { ...asked, namedOnly: asked.namedOnly || !subjects }
    const owners = await this.subjects.owners(caller, query.collection, dids)
    const { local, remote, unreachable, inactive } = owners
    // Among several owners, one who is inactive is just left out.
    const isOneOwner = dids?.length === 1
    if (isOneOwner) for (const error of inactive.values()) throw error

    const isSimple =
      isOneOwner &&
      grantors(owners).length === 1 &&
      !query.includePermissions &&
      query.since === undefined
    const planKey = `${caller.did} ${local[0]} ${query.collection}`
    const sole = isSimple ? this.#soleStreams.get(planKey) : undefined
    const quick =
      sole &&
      (await this.#readPage(caller.did, () =>
        listSoleStream(this.db, caller.did, this.principals.clock.now(), local[0]!, sole, query),
      ))
    if (quick) {
      this.readLog.noteList(caller.did, local, query.collection)
      return { ...quick, unreachable: [] }
    }
    this.#soleStreams.delete(planKey)

    const resolvePrincipal = async (): Promise<ResolvedPrincipal> =>
      this.principals.resolve(
        caller.did,
        await this.principals.foreignGrants(caller.did, grantors(owners), query.collection),
      )
    const [principal, elsewhere] = await Promise.all([
      resolvePrincipal(),
      this.remote.list(caller.did, remote, query, isOneOwner),
    ])
    const localPage = await this.#readPage(caller.did, () =>
      this.db.snapshot((tx) =>
        listOwners(
          tx,
          { ...principal, now: this.principals.clock.now(), namedOnly: query.namedOnly ? 1 : 0 },
          owners,
          query,
          isSimple && isPlain(principal)
            ? (stream) => this.#soleStreams.set(planKey, stream)
            : undefined,
        ),
      ),
    )

    const page =
      remote.length === 0
        ? localPage
        : withinByteLimit(mergePages([localPage, ...elsewhere.pages], (record) => record, query))
    const listedOwners = page.records.map(({ owner }) => owner).filter((did) => local.includes(did))
    this.readLog.noteList(caller.did, listedOwners, query.collection)
    const inDoubt = principal.unanswered.map(({ owner }) => owner)
    return {
      ...page,
      unreachable: [...new Set([...unreachable, ...elsewhere.unreachable, ...inDoubt])].sort(),
    }
  }

  #readWithGrantees(principal: Principal, key: RecordKey): ReturnType<typeof readRecord> {
    return this.limiter.run(principal.reader, () =>
      this.db.snapshot(async (tx) => {
        const result = await readRecord(tx, principal, key)
        if (result.record)
          result.record.grantees = await allowedGrantees(tx, key, principal.now, principal.reader)
        return result
      }),
    )
  }

  /** Sending a large page is a long step. It waits within its turn, so that such pages do not pile up. */
  #readPage<T extends Page | undefined>(reader: string, read: () => Promise<T>): Promise<T> {
    return this.limiter.run(reader, async () => {
      const page = await read()
      const size = page?.records.reduce((sum, { json }) => sum + json.length, 0) ?? 0
      if (size >= BATCH_BYTES) await beforeLongStep(reader)
      return page
    })
  }
}

/** Merged as they come, so that memory follows the page and not the number of homes. */
async function listOwners(
  tx: Reader,
  principal: Principal,
  owners: Owners,
  query: ListQuery,
  onSoleStream?: (stream: SoleStream) => void,
): Promise<Page> {
  let page: Page | undefined
  const pause = pacer()
  for (const [reader, some] of readersOf(principal, owners)) {
    const next = await listLocal(tx, reader, some, query, onSoleStream)
    page = page ? withinByteLimit(mergePages([page, next], (record) => record, query)) : next
    await pause()
  }
  return page!
}

function withinByteLimit(page: Page): Page {
  let bytes = 0
  const end = page.records.findIndex(
    ({ json, grantees }) =>
      (bytes += Buffer.byteLength(json) + granteeBytes(grantees)) > LIMITS.pageBytes,
  )
  if (end < 0 || page.records.length === 1) return page
  return { records: page.records.slice(0, Math.max(end, 1)), hasMore: true }
}
