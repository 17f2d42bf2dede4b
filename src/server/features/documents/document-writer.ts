import { network } from '../../../../codegen/index.js'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import type { Forwarder } from '../../access/forwarder.js'
import { restMsFor } from '../../access/live-waits.js'
import type { PrincipalResolver } from '../../access/principals.js'
import { assertReachesRecord } from '../../access/record-access.js'
import { routeWrite } from '../../access/routing.js'
import { invalid } from '../../errors.js'
import { parseMicros } from '../../formats/identifiers.js'
import { LARGE_BYTES } from '../../limits.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import type { ReadLog } from '../audit/read-log.js'
import type { HookRunner } from '../hooks/hook-runner.js'
import { receivedAtOf } from '../indexes/queried.js'
import { epochOf, parseCursor, selectLiveDocument } from './document-query.js'
import { REST_MS, principalAt } from './document-reader.js'
import {
  type Document,
  addSnapshot,
  appendUpdates,
  documentAt,
  liveKey,
  rewind,
  sizeOf,
  snapshotsOf,
} from './document-rows.js'

const methods = network.habitat.document

/** As it is stored: with no padding. */
export function parseBase64(text: string): string {
  const data = text.replace(/={1,2}$/, '')
  if (/[^A-Za-z0-9+/]/.test(data) || data.length % 4 === 1 || data === '')
    throw invalid('An update must be base64')
  return data
}

export class DocumentWriter {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly forwarder: Forwarder,
    private readonly hooks: HookRunner,
    private readonly readLog: ReadLog,
  ) {}

  async append(
    caller: Caller,
    key: RecordKey,
    given: string[],
    receivedAt?: string,
  ): Promise<{ restMs: number }> {
    const updates = given.map(parseBase64)
    if (await this.#isElsewhere(caller, key)) {
      const body = { ...fieldsOf(key), updates, receivedAt }
      return this.forwarder.call(methods.appendUpdates.main, caller, key.owner, { body })
    }
    await this.#change(caller, key, 'append', updates, async (ctx) => {
      const document = await documentAt(ctx, liveKey(key))
      if (receivedAt) await assertIsOf(ctx, document, parseMicros(receivedAt))
      await appendUpdates(
        ctx,
        document,
        updates.map((data) => ({ data })),
      )
    })
    this.readLog.noteEdit(personOf(caller).did, 'editDocument', key)
    return { restMs: restMsFor(caller, REST_MS) }
  }

  async compact(caller: Caller, key: RecordKey, cursor: string, given: string): Promise<void> {
    const [snapshot, { epoch, seq }] = [parseBase64(given), parseCursor(cursor)]
    if (await this.#isElsewhere(caller, key)) {
      const body = { ...fieldsOf(key), cursor, snapshot }
      return this.forwarder.call(methods.compactDocument.main, caller, key.owner, { body })
    }
    await this.#change(caller, key, 'compact', [snapshot], async (ctx) => {
      const found = await ctx.tx.first(selectLiveDocument, key)
      if (!found || epochOf(found) !== epoch || seq <= found.snapshot_seq || seq > found.seq)
        throw invalid('The document has a later snapshot, or has been started anew', 'InvalidSwap')
      await addSnapshot(ctx, found, snapshot, seq)
    })
    this.readLog.noteEdit(personOf(caller).did, 'compactDocument', key)
  }

  /** For the owner. */
  async rewind(caller: Caller, key: RecordKey, before: number): Promise<void> {
    caller.scopes.assertWrite(key.collection, 'update')
    const resolved = await principalAt(this.db, this.principals, caller.did, key)
    const undo = async (ctx: WriteContext): Promise<void> => {
      await assertReachesRecord(ctx.tx, resolved, key, { now: ctx.now })
      const document = await documentAt(ctx, liveKey(key))
      const isKept = (await snapshotsOf(ctx.tx, document)).some(({ seq }) => seq === before)
      if (!isKept || before <= document.purged_seq)
        throw invalid(
          'There is no such compaction, or it can no longer be undone',
          'VersionNotFound',
        )
      await rewind(ctx, document, before)
    }
    await this.transactor.transact(key.owner, undo, { caller })
  }

  async #isElsewhere(caller: Caller, { owner, collection }: RecordKey): Promise<boolean> {
    caller.scopes.assertWrite(collection, 'update')
    return (await routeWrite(this.directory, caller, owner)) === 'elsewhere'
  }

  async #change(
    caller: Caller,
    key: RecordKey,
    action: 'append' | 'compact',
    updates: string[],
    work: (ctx: WriteContext) => Promise<void>,
  ): Promise<void> {
    const { db, hooks, principals } = this
    const { owner, collection } = key
    let resolved = await principalAt(db, principals, caller.did, key)
    if (hooks.has('beforeWrite')) {
      // So that the hook sees nothing that a stranger sends.
      await assertReachesRecord(db, resolved, key, {
        now: principals.clock.now(),
        mustChange: true,
      })
      const refusal = await hooks.ask('beforeWrite', {
        owner,
        actor: personOf(caller).did,
        action,
        collection,
        uri: recordUri(key),
        updates: updates.map((data) => Buffer.from(data, 'base64')),
      })
      if (refusal) throw refusal
      resolved = await principalAt(db, principals, caller.did, key)
    }
    const bytes = updates.reduce((sum, data) => sum + sizeOf(data), 0)
    const judged = async (ctx: WriteContext): Promise<void> => {
      await assertReachesRecord(ctx.tx, resolved, key, { now: ctx.now, mustChange: true })
      await work(ctx)
    }
    const batchSize = bytes < LARGE_BYTES ? updates.length : undefined
    await this.transactor.transact(owner, judged, { caller, batchSize })
  }
}

/** Another record at that key may have other readers. */
async function assertIsOf(
  ctx: WriteContext,
  document: Document,
  receivedAt: number,
): Promise<void> {
  if (receivedAt === document.received_at) return
  if (receivedAt !== receivedAtOf((await ctx.head(document))!))
    throw invalid('The record has been deleted, and another has its key', 'RecordNotFound')
}

function fieldsOf({ owner, collection, rkey }: RecordKey): Record<string, string> {
  return { repo: owner, collection, rkey }
}
