import { sql } from 'kysely'
import { pruneSpentTokens } from '../access/callers/spent-tokens.js'
import { trimAccessLog } from '../features/audit/event-pruning.js'
import { collectBlobs } from '../features/blobs/blob-collector.js'
import type { LooseObjects } from '../features/blobs/loose-objects.js'
import { KEPT_MS, purgeDocuments } from '../features/documents/document-purge.js'
import { deleteEntry } from '../features/grants/entries.js'
import { JOB_MEMORY_MS } from '../features/inbox/outbox.js'
import { Indexer, needsIndexing } from '../features/indexes/indexer.js'
import { collectionsOf } from '../features/records/repo-summary.js'
import { endHolds } from '../features/records/version-retention.js'
import { pruneHistory } from '../features/sync/history-pruning.js'
import { encryptRefusals } from '../features/sync/refusals.js'
import type { Host } from '../host/host.js'
import { BATCH_ROWS } from '../limits.js'
import type { Settings } from '../settings.js'
import type { Store } from '../store/encryption/store.js'
import { type Slots, type Statement, matches, statement } from '../store/sql/statement.js'
import { deleteBatch } from '../store/sql/tables.js'
import type { Transactor } from '../store/transactor.js'
import { pacer } from '../util/async.js'
import { Repeater } from '../util/repeater.js'
import type { CliquePurger } from './clique-purger.js'
import type { Eraser } from './eraser.js'
import type { HomeKeeper } from './home-keeper.js'

type Cutoff = { owner: string; before: number }

export const selectOwners = statement((p: Slots<{ after: string }>, db) =>
  db
    .selectFrom('account')
    .select(['owner', 'is_home'])
    .where('owner', '>', p.after)
    .orderBy('owner')
    .limit(sql.lit(BATCH_ROWS)),
)
const selectExpired = statement(
  (p: Slots<{ owner: string; collection: string; now: number }>, db) =>
    db
      .selectFrom('entry')
      .selectAll()
      .where(matches(p, 'owner', 'collection'))
      .where('expires_at', '<=', p.now)
      .orderBy('expires_at')
      .limit(sql.lit(BATCH_ROWS / 2)),
)
interface Pruning {
  any: Statement<Cutoff, unknown>
  remove: Statement<Cutoff, unknown>
}

function pruning(
  table: 'access_event' | 'outbox' | 'invite' | 'former_clique',
  condition: string,
): Pruning {
  const where = (p: Slots<Cutoff>) =>
    sql`owner = ${p.owner} and ${sql.raw(condition)} < ${p.before}`
  return {
    any: statement(
      (p: Slots<Cutoff>) => sql`select 1 as one from ${sql.table(table)} where ${where(p)} limit 1`,
    ),
    remove: deleteBatch(table, where),
  }
}
const oldEvents = pruning('access_event', 'at')
const oldNames = pruning('former_clique', 'at')
const oldInvites = pruning('invite', 'expires_at')
const oldJobs = pruning('outbox', 'due_at is null and queued_at')
const oldFeedStates = deleteBatch(
  'feed_state',
  (p: Slots<{ before: number }>) => sql`at < ${p.before}`,
  5,
)

/** Housekeeping. Every step is small and can be repeated, by any process, after a crash too. */
export class Sweeper {
  readonly #repeater: Repeater

  constructor(
    private readonly db: Store,
    private readonly transactor: Transactor,
    private readonly eraser: Eraser,
    private readonly homes: HomeKeeper,
    private readonly cliques: CliquePurger,
    private readonly loose: LooseObjects,
    private readonly indexer: Indexer,
    private readonly host: Pick<Host, 'accounts' | 'clock' | 'log'>,
    private readonly settings: Settings,
  ) {
    const pauseMs = 1000 * Math.min(settings.sweepSeconds, settings.blobGraceSeconds)
    this.#repeater = new Repeater((stopped) => this.#sweep(stopped), pauseMs, this.#report)
  }

  run(): Promise<void> {
    return this.#repeater.run()
  }

  stop(): Promise<void> {
    return this.#repeater.stop()
  }

  readonly #report = (err: unknown): void =>
    this.host.log.error({ err }, 'a step of the sweep failed')

  async #sweep(stopped: AbortSignal): Promise<void> {
    const { db, settings } = this
    const pause = pacer()
    for (let after: string | undefined = ''; after !== undefined;) {
      const rows: { owner: string; is_home: number }[] = await db.all(selectOwners, { after })
      await this.host.accounts.preload(rows.map(({ owner }) => owner))
      for (const { owner, is_home } of rows) {
        stopped.throwIfAborted()
        if (is_home) await this.homes.tend(owner).catch(this.#report)
        await this.#sweepAccount(owner).catch(this.#report)
        await pause()
      }
      after = rows[BATCH_ROWS - 1]?.owner
    }
    const before = this.#secondsAgo(settings.historySeconds)
    while (await db.write((tx) => tx.run(oldFeedStates, { before }), { durable: false }));
    await pruneSpentTokens(db)
    await collectBlobs(db, this.transactor, this.#secondsAgo(settings.blobGraceSeconds), stopped)
    await this.homes.tendAll(stopped).catch(this.#report)
    await this.loose.deleteDue(stopped).finally(() => db.scrub())
  }

  async #sweepAccount(owner: string): Promise<void> {
    const { db, transactor, settings } = this
    if (await this.eraser.eraseIfDeleted(owner)) return
    await this.cliques.purgeAll(owner).catch(this.#report)
    for await (const row of collectionsOf(db, owner)) {
      const expired = { owner, collection: row.collection, now: this.host.clock.now() }
      while (await db.first(selectExpired, expired)) {
        await transactor.transact(owner, async (ctx) => {
          for (const entry of await ctx.tx.all(selectExpired, expired))
            await deleteEntry(ctx, entry)
        })
      }
      if (needsIndexing(row)) this.indexer.want(row)
      await pruneHistory(db, transactor, row, this.#secondsAgo(settings.historySeconds))
    }
    await endHolds(db, transactor, owner)
    await purgeDocuments(db, transactor, { owner }, this.host.clock.now() - KEPT_MS)
    await encryptRefusals(db, transactor, owner)
    await trimAccessLog(db, transactor, owner)
    await this.#prune(oldEvents, owner, this.#secondsAgo(settings.accessLogSeconds))
    await this.#prune(oldNames, owner, this.#secondsAgo(settings.accessLogSeconds))
    await this.#prune(oldInvites, owner, this.host.clock.now())
    await this.#prune(oldJobs, owner, this.host.clock.now() - JOB_MEMORY_MS)
  }

  #secondsAgo(seconds: number): number {
    return this.host.clock.now() - seconds * 1000
  }

  async #prune({ any, remove }: Pruning, owner: string, before: number): Promise<void> {
    while (await this.db.first(any, { owner, before })) {
      await this.transactor.transact(owner, ({ tx }) => tx.run(remove, { owner, before }), {
        isBulk: true,
      })
    }
  }
}
