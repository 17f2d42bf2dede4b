import type { RecordKey } from '../../../protocol/ids.js'
import { type ListPage, mergePages } from '../../../protocol/list-order.js'
import type { Caller } from '../../access/callers/caller.js'
import { route } from '../../access/routing.js'
import type { Viewpoint } from '../../access/rule.js'
import type { Subjects } from '../../access/subjects.js'
import { isPlain, type Outlook, type Viewpoints } from '../../access/viewpoints.js'
import { denied, invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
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
    private readonly viewpoints: Viewpoints,
    private readonly remote: RemoteRecords,
    private readonly readLog: ReadLog,
  ) {
    this.#gets = new SharedGets(db)
  }

  async get(caller: Caller, key: RecordKey, includePermissions = false): Promise<ReadableRecord> {
    caller.scopes.assertRead(key.collection)
    if ((await route(this.directory, caller, key.owner)) === 'elsewhere') {
      return this.remote.get(caller.did, key, includePermissions)
    }
    const read = (viewpoint: Viewpoint): Promise<Reading> =>
      includePermissions ? this.#readWithGrantees(viewpoint, key) : this.#gets.read(viewpoint, key)
    const { allowed, record } = await this.viewpoints.read(caller.did, read, () =>
      this.db.all(selectForeignGrants, key),
    )
    if (!allowed) throw denied()
    if (!record) throw invalid('There is no such record', 'RecordNotFound')
    this.readLog.noteRead(caller.did, 'read', key)
    return record
  }

  async list(
    caller: Caller,
    subjects: string[] | undefined,
    asked: ListQuery,
  ): Promise<Page & { unreachable: string[] }> {
    const dids = await this.subjects.parse(subjects)
    const query = { ...asked, namedOnly: asked.namedOnly || !subjects }
    const { local, remote, unreachable, inactive } = await this.subjects.owners(
      caller,
      query.collection,
      dids,
    )
    // Among several owners, one who is inactive is just left out.
    const isOneOwner = dids?.length === 1
    if (isOneOwner) for (const error of inactive.values()) throw error

    const isSimple =
      isOneOwner && local.length === 1 && !query.includePermissions && query.since === undefined
    const planKey = `${caller.did} ${local[0]} ${query.collection}`
    const sole = isSimple ? this.#soleStreams.get(planKey) : undefined
    const quick = sole && (await listSoleStream(this.db, caller.did, local[0]!, sole, query))
    if (quick) {
      this.readLog.noteList(caller.did, local, query.collection)
      return { ...quick, unreachable: [] }
    }
    this.#soleStreams.delete(planKey)

    const findViewpoint = async (): Promise<Outlook> =>
      this.viewpoints.through(
        caller.did,
        await this.viewpoints.foreignGrants(caller.did, local, query.collection),
      )
    const [viewpoint, elsewhere] = await Promise.all([
      findViewpoint(),
      this.remote.list(caller.did, remote, query, isOneOwner),
    ])
    const localPage = await this.db.snapshot((tx) =>
      listLocal(
        tx,
        { ...viewpoint, now: Date.now(), namedOnly: query.namedOnly ? 1 : 0 },
        local,
        query,
        isSimple && isPlain(viewpoint)
          ? (stream) => this.#soleStreams.set(planKey, stream)
          : undefined,
      ),
    )

    const page =
      remote.length === 0
        ? localPage
        : withinByteLimit(mergePages([localPage, ...elsewhere.pages], (record) => record, query))
    const listedOwners = page.records.map(({ owner }) => owner).filter((did) => local.includes(did))
    this.readLog.noteList(caller.did, listedOwners, query.collection)
    const inDoubt = viewpoint.unanswered.map(({ owner }) => owner)
    return {
      ...page,
      unreachable: [...new Set([...unreachable, ...elsewhere.unreachable, ...inDoubt])].sort(),
    }
  }

  #readWithGrantees(viewpoint: Viewpoint, key: RecordKey): ReturnType<typeof readRecord> {
    return this.db.snapshot(async (tx) => {
      const result = await readRecord(tx, viewpoint, key)
      if (result.record) result.record.grantees = await allowedGrantees(tx, key, viewpoint.reader)
      return result
    })
  }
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
