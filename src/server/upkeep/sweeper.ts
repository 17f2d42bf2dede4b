import { sql } from 'kysely'
import { collectBlobs } from '../features/blobs/blob-collector.js'
import type { LooseObjects } from '../features/blobs/loose-objects.js'
import { deleteEntry } from '../features/grants/entries.js'
import { JOB_MEMORY_MS } from '../features/inbox/outbox.js'
import { Indexer, needsIndexing } from '../features/indexes/indexer.js'
import { selectCollections } from '../features/records/repo-summary.js'
import { pruneHistory } from '../features/sync/history-pruning.js'
import type { Host } from '../host/host.js'
import { BATCH_ROWS } from '../limits.js'
import type { Settings } from '../settings.js'
import type { Ledger } from '../store/ledger.js'
import type { Database } from '../store/sql/database.js'
import { type Slots, type Statement, matches, statement } from '../store/sql/statement.js'
import { deleteBatch } from '../store/sql/tables.js'
import { pacer } from '../util/async.js'
import { Repeater } from '../util/repeater.js'
import type { CliquePurger } from './clique-purger.js'
import type { Eraser } from './eraser.js'

type Cutoff = { owner: string; before: number }

const EVENTS_PER_ACCOUNT = 100_000

export const selectOwners = statement((p: Slots<{ after: string }>, db) =>
  db
    .selectFrom('account')
    .select('owner')
    .where('owner', '>', p.after)
    .orderBy('owner')
    .limit(sql.lit(BATCH_ROWS)),
)
const selectDeletedCliques = statement((p: Slots<{ owner: string }>, db, dialect) =>
  db
    .selectFrom('clique')
    .select('clique')
    .where(matches(p, 'owner'))
    .where(dialect.via('clique_by_owner', 'clique'))
    .where('deleted', '=', 1),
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
const selectOverflowTime = statement(
  (p: Slots<{ owner: string }>) => sql<{ at: number }>`
    select at from access_event where owner = ${p.owner}
    order by at desc limit 1 offset ${sql.lit(EVENTS_PER_ACCOUNT)}`,
)

interface Pruning {
  any: Statement<Cutoff, unknown>
  remove: Statement<Cutoff, unknown>
}

function pruning(table: 'access_event' | 'outbox' | 'invite', condition: string): Pruning {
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
    private readonly db: Database,
    private readonly ledger: Ledger,
    private readonly eraser: Eraser,
    private readonly cliques: CliquePurger,
    private readonly loose: LooseObjects,
    private readonly indexer: Indexer,
    private readonly host: Pick<Host, 'accounts' | 'log'>,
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
      const owners: string[] = (await db.all(selectOwners, { after })).map(({ owner }) => owner)
      await this.host.accounts.preload(owners)
      for (const owner of owners) {
        stopped.throwIfAborted()
        await this.#sweepAccount(owner, pause).catch(this.#report)
        await pause()
      }
      after = owners[BATCH_ROWS - 1]
    }
    const before = secondsAgo(settings.historySeconds)
    while (await db.write((tx) => tx.run(oldFeedStates, { before }), { durable: false }));
    await collectBlobs(db, this.ledger, secondsAgo(settings.blobGraceSeconds), stopped)
    await this.loose.deleteDue(stopped).finally(() => db.scrub())
  }

  async #sweepAccount(owner: string, pause: () => unknown): Promise<void> {
    const { db, ledger, settings } = this
    if (await this.eraser.eraseIfDeleted(owner)) return
    for (const { clique } of await db.all(selectDeletedCliques, { owner }))
      await this.cliques.purge(clique)
    for (const row of await db.all(selectCollections, { owner })) {
      const expired = { owner, collection: row.collection, now: Date.now() }
      while (await db.first(selectExpired, expired)) {
        await ledger.write(owner, async (write) => {
          for (const entry of await write.tx.all(selectExpired, expired))
            await deleteEntry(write, entry)
        })
      }
      if (needsIndexing(row)) this.indexer.want(row)
      await pruneHistory(db, ledger, row, secondsAgo(settings.historySeconds))
      await pause()
    }
    const overflow = await db.first(selectOverflowTime, { owner })
    await this.#prune(
      oldEvents,
      owner,
      Math.max(secondsAgo(settings.accessLogSeconds), overflow?.at ?? 0),
    )
    await this.#prune(oldInvites, owner, Date.now())
    await this.#prune(oldJobs, owner, Date.now() - JOB_MEMORY_MS)
  }

  async #prune({ any, remove }: Pruning, owner: string, before: number): Promise<void> {
    while (await this.db.first(any, { owner, before })) {
      await this.ledger.write(owner, ({ tx }) => tx.run(remove, { owner, before }))
    }
  }
}

function secondsAgo(seconds: number): number {
  return Date.now() - seconds * 1000
}
