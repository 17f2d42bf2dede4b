import PQueue from 'p-queue'
import { network } from '../../../../codegen/index.js'
import { type RecordKey, collectionUri, recordUri } from '../../../protocol/ids.js'
import type { Plain } from '../../../protocol/plain.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { mayUpdate } from '../../access/callers/scopes.js'
import type { Stewardships } from '../../access/callers/stewardships.js'
import { type LiveWaits, restMsFor } from '../../access/live-waits.js'
import type { PrincipalResolver, ResolvedPrincipal } from '../../access/principals.js'
import { assertReachesRecord } from '../../access/record-access.js'
import { route } from '../../access/routing.js'
import type { Directory } from '../../peers/directory.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import type { ReadLog } from '../audit/read-log.js'
import { selectForeignGrants } from '../grants/grant-reader.js'
import {
  cursorOf,
  editorsOf,
  epochOf,
  parseCursor,
  readPage,
  selectLiveDocument,
} from './document-query.js'
import { snapshotsOf } from './document-rows.js'

type Page = Plain<network.habitat.document.listUpdates.$OutputBody>
type Description = Plain<network.habitat.document.describeDocument.$OutputBody>

export const REST_MS = 25

/** With the grants to other people's cliques that can open this record. */
export async function principalAt(
  db: Reader,
  principals: PrincipalResolver,
  did: string,
  key: RecordKey,
): Promise<ResolvedPrincipal> {
  return principals.resolve(did, did === key.owner ? [] : await db.all(selectForeignGrants, key))
}

/** What fires when someone may have lost or gained a role for the record. */
export function accessTopics(did: string, { owner, collection }: RecordKey): string[] {
  return [did, owner, collectionUri(owner, collection)]
}

export class DocumentReader {
  // One keystroke wakes every reader. In a queue they share a few connections, and leave room for other work.
  readonly #reads = new PQueue({ concurrency: 4 })

  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly stewardships: Stewardships,
    private readonly principals: PrincipalResolver,
    private readonly waits: LiveWaits,
    private readonly readLog: ReadLog,
    private readonly limiter: AccountLimiter,
  ) {}

  async list(
    person: Caller,
    key: RecordKey,
    { cursor, waitMs }: { cursor?: string; waitMs?: number },
    disconnected: AbortSignal,
  ): Promise<Page> {
    const { owner, collection, rkey } = key
    const wait = { waitMs, disconnected }
    const from = cursor === undefined ? undefined : parseCursor(cursor)
    person.scopes.assertRead(collection)
    if ((await route(this.directory, person, owner)) === 'elsewhere') {
      const params = { repo: owner, collection, rkey, cursor }
      return this.waits.forward(
        network.habitat.document.listUpdates.main,
        person,
        owner,
        wait,
        params,
      )
    }
    const topics = [recordUri(key), ...accessTopics(person.did, key)]
    const { page } = await this.waits.untilNews(person, wait, topics, async (latest) => {
      await route(this.directory, latest, owner)
      // Here and not before the handler, so that it is asked again after a wait.
      const caller = await this.stewardships.actAs(latest, owner)
      const answer = await this.#judged(caller, key, async (tx, hasRole): Promise<Page> => {
        const canWrite = hasRole && mayUpdate(caller.scopes, collection)
        const document = await tx.first(selectLiveDocument, key)
        const { seq: last = 0, snapshot_seq = 0 } = document ?? {}
        const epoch = epochOf(document)
        // An empty document has no epoch yet.
        const isKnown = from && (from.epoch === epoch ? from.seq <= last : from.epoch === '')
        const after = isKnown && from.epoch ? from.seq : 0
        const { rows = [], hasSnapshot } = document ? await readPage(tx, document, after) : {}
        const seq = rows.at(-1)?.seq ?? after
        return {
          updates: rows.map(({ data }) => data),
          cursor: cursorOf({ epoch, seq, canWrite }),
          hasMore: seq < last,
          isFromStart: !isKnown || undefined,
          hasSnapshot: hasSnapshot || undefined,
          tail: last - snapshot_seq,
          canWrite,
          restMs: restMsFor(caller, REST_MS),
        }
      })
      return { page: answer, isNews: answer.cursor !== cursor }
    })
    return page
  }

  describe(caller: Caller, key: RecordKey): Promise<Description> {
    const { owner } = key
    return this.#judged(caller, key, async (tx) => {
      const document = await tx.first(selectLiveDocument, key)
      if (!document) return { bytes: 0, keptBytes: 0, editors: [], compactions: [] }
      const snapshots = await snapshotsOf(tx, document)
      const [base, current] = [
        snapshots.find(({ seq }) => seq === document.purged_seq),
        snapshots.at(-1),
      ]
      const earlierSnapshots = snapshots.slice(0, -1).reduce((sum, { size }) => sum + size, 0)
      const replaced = current?.total ?? 0
      const editors = await editorsOf(tx, document)
      return {
        bytes: (current?.size ?? 0) + document.total - replaced,
        keptBytes: earlierSnapshots + replaced - (base?.total ?? 0),
        editors: editors.map(({ author, at }) => ({ did: author || owner, at: iso(at) })),
        compactions: snapshots
          .filter(({ seq }) => seq > document.purged_seq)
          .map(({ seq, author, at, size }) => ({
            id: seq,
            by: author || owner,
            at: iso(at),
            bytes: size,
          }))
          .reverse(),
      }
    })
  }

  /** The verdict and what is read are of one instant. */
  async #judged<T>(
    caller: Caller,
    key: RecordKey,
    read: (tx: Reader, canWrite: boolean) => Promise<T>,
  ): Promise<T> {
    const { db, principals } = this
    caller.scopes.assertRead(key.collection)
    const resolved = await principalAt(db, principals, caller.did, key)
    const { did } = personOf(caller)
    const judge = async (tx: Reader): Promise<T> =>
      read(tx, await assertReachesRecord(tx, resolved, key, { now: principals.clock.now() }))
    const result = await this.limiter.run(did, () =>
      this.#reads.add(() => db.snapshot(judge), { throwOnTimeout: true }),
    )
    this.readLog.noteRead(did, 'readDocument', key)
    return result
  }
}

function iso(ms: number): string {
  return new Date(ms).toISOString()
}
