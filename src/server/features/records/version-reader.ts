import { network } from '../../../../codegen/index.js'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import type { Plain } from '../../../protocol/plain.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { Forwarder } from '../../access/forwarder.js'
import { STILL_CURRENT } from '../../access/past-access.js'
import { PrincipalResolver } from '../../access/principals.js'
import { route } from '../../access/routing.js'
import type { Principal } from '../../access/rule.js'
import { assertAllowed, mayReadVersions, roleForVersions } from '../../access/write-access.js'
import { invalid, invalidCursor } from '../../errors.js'
import { cidOfCbor, jsonToCbor } from '../../formats/data-model.js'
import { formatMicros, parseMicros } from '../../formats/identifiers.js'
import { LIMITS } from '../../limits.js'
import { nonsense } from '../../peers/answers.js'
import { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { chunkedBySize, pacer } from '../../util/async.js'
import { ReadLog } from '../audit/read-log.js'
import { selectForeignGrants } from '../grants/grant-reader.js'
import { type ReadableRecord, readRecord } from './record-query.js'
import { verifiedRecord } from './remote-records.js'
import { newestVisibleVersion, valueOfVersion, visibleVersions } from './version-query.js'

type VersionPage = Plain<network.habitat.repo.listVersions.$OutputBody>

const { repo } = network.habitat

export class VersionReader {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly forwarder: Forwarder,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
  ) {}

  async list(
    caller: Caller,
    key: RecordKey,
    { limit, cursor }: { limit: number; cursor?: string },
  ): Promise<VersionPage> {
    if (cursor !== undefined && !/^\d{1,16}$/.test(cursor)) throw invalidCursor()
    if (await this.#isElsewhere(caller, key)) {
      const page = await this.forwarder.call(repo.listVersions.main, caller, key.owner, {
        params: { ...paramsOf(key), limit, cursor },
      })
      for (const { cid, value } of page.versions)
        if (cid !== (value && cidOfCbor(jsonToCbor(value)).toString())) throw nonsense()
      return page
    }
    return this.#asWriter(caller, key, async (tx, principal) => {
      const before = Number(cursor ?? STILL_CURRENT)
      const rows = await visibleVersions(tx, { ...key, ...principal, before }, limit + 1)
      const [shown = []] = chunkedBySize(rows, limit, LIMITS.pageBytes, ({ size }) => size)
      const versions: VersionPage['versions'] = []
      const pause = pacer()
      for (const row of shown) {
        const content = row.cid && {
          cid: row.cid,
          value: JSON.parse(await valueOfVersion(tx, key, row)),
        }
        versions.push({ ...content, at: formatMicros(row.at), by: row.updated_by || key.owner })
        await pause()
      }
      return { versions, cursor: rows.length > shown.length ? String(shown.at(-1)!.at) : undefined }
    })
  }

  async getAsOf(caller: Caller, key: RecordKey, asOf: string): Promise<ReadableRecord> {
    if (await this.#isElsewhere(caller, key)) {
      const sent = await this.forwarder.call(repo.getRecord.main, caller, key.owner, {
        params: { ...paramsOf(key), asOf },
        needs: 'history',
      })
      if (sent.uri !== recordUri(key)) throw nonsense()
      return verifiedRecord({ owners: [key.owner], collection: key.collection }, sent)
    }
    // A time in milliseconds covers the whole of its millisecond.
    const time = parseMicros(asOf) + (/\.\d{4}/.test(asOf) ? 0 : 999)
    return this.#asWriter(caller, key, async (tx, principal) => {
      const role = await roleForVersions(tx, principal, key)
      const { record } = await readRecord(tx, principal, key)
      if (record && record.updatedAt <= time) return record
      const row = await newestVisibleVersion(tx, {
        ...key,
        ...principal,
        before: time + 1,
        cid: '',
        among: 1,
      })
      if (!row?.cid || row.until <= time)
        throw invalid('The record has no version of that time', 'RecordNotFound')
      return {
        ...key,
        role,
        cid: row.cid,
        json: await valueOfVersion(tx, key, row),
        updatedAt: row.at,
        createdBy: row.created_by,
        updatedBy: row.updated_by,
      }
    })
  }

  async #isElsewhere(caller: Caller, { owner, collection }: RecordKey): Promise<boolean> {
    caller.scopes.assertRead(collection)
    return (await route(this.directory, caller, owner)) === 'elsewhere'
  }

  async #asWriter<T>(
    caller: Caller,
    key: RecordKey,
    read: (tx: Reader, principal: Principal) => Promise<T>,
  ): Promise<T> {
    const { did } = caller
    const resolved = await this.principals.resolve(
      did,
      did === key.owner ? [] : await this.db.all(selectForeignGrants, key),
    )
    const result = await this.limiter.run(did, () =>
      this.db.snapshot(async (tx) => {
        await assertAllowed(resolved, this.principals.clock.now(), (principal) =>
          mayReadVersions(tx, principal, key),
        )
        return read(tx, resolved)
      }),
    )
    this.readLog.noteRead(personOf(caller).did, 'readVersions', key)
    return result
  }
}

function paramsOf({ owner, collection, rkey }: RecordKey): Record<string, string> {
  return { repo: owner, collection, rkey }
}
