import { sql } from 'kysely'
import type { RecordKey } from '../../../protocol/ids.js'
import type { Logger } from '../../host/host.js'
import { BATCH_BYTES, BATCH_ROWS } from '../../limits.js'
import { reading } from '../../store/encryption/store.js'
import { matches, type Slots, statement } from '../../store/sql/statement.js'
import { deleteBatch } from '../../store/sql/tables.js'
import { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import { chunkedBySize, pacer } from '../../util/async.js'
import { Repeater } from '../../util/repeater.js'
import {
  type CollectionConfig,
  configOf,
  currentConfig,
  indexedParts,
  unbuiltParts,
} from './config.js'
import { type OriginRow, queriedOfRow } from './queried.js'
import { addTerms } from './term-rows.js'
import { isWordField, type Term, Terms } from './terms.js'
import { deleteSomeWords } from './word-rows.js'

type Key = { owner: string; collection: string }

const RETRY_MS = 5000
const TERMS_PER_STEP = 3000

const selectSizes = statement(
  (p: Slots<RecordKey>) => sql<{ rkey: string; size: number }>`
    select rkey, size from record where ${matches(p, 'owner', 'collection')} and rkey > ${p.rkey}
    order by rkey limit ${sql.lit(BATCH_ROWS)}`,
)

const selectValues = reading(
  'record',
  statement(
    (p: Slots<RecordKey & { last: string }>) => sql<OriginRow & { rkey: string; json: string }>`
    select owner, rkey, json, clique, created_by, received_at, updated_at from record where ${matches(p, 'owner', 'collection')} and rkey > ${p.rkey} and rkey <= ${p.last} order by rkey`,
  ),
)

const deleteSomeTerms = deleteBatch(
  'term',
  (p: Slots<{ owner: string; field: string }>) => matches(p, 'owner', 'field'),
  1000,
)

export function needsIndexing(row: { config: string }): boolean {
  const config = configOf(row)
  return config.stale.length > 0 || unbuiltParts(config).length > 0
}

/** One small step of clearing or building a collection's indexes. Resolves to whether more is to do. */
export async function indexSome(ctx: WriteContext, collection: string): Promise<boolean> {
  const { tx, owner } = ctx
  const row = await ctx.collection(collection)
  const config = await currentConfig(ctx, collection)
  if (!needsIndexing(row)) return false
  const [field] = config.stale
  // Old terms go first, since a path may have been dropped and added again.
  if (field) {
    const hadWords = isWordField(field) && (await tx.run(deleteSomeWords, { owner, field })) > 0
    if (!hadWords && !(await tx.run(deleteSomeTerms, { owner, field }))) config.stale.shift()
  } else await build(ctx, collection, config)
  row.config = JSON.stringify(config)
  return needsIndexing(row)
}

async function build(
  ctx: WriteContext,
  collection: string,
  config: CollectionConfig,
): Promise<void> {
  const { tx, owner } = ctx
  const from = { owner, collection, rkey: config.builtUntil }
  const [heads] = chunkedBySize(
    await tx.all(selectSizes, from),
    BATCH_ROWS,
    BATCH_BYTES,
    ({ size }) => size,
  )
  if (!heads) return void Object.assign(config, { ready: indexedParts(config), builtUntil: '' })
  const [maker, parts] = [new Terms(collection, ctx.key), unbuiltParts(config)]
  const terms: (Term & { rkey: string })[] = []
  const pause = pacer()
  for (const row of await tx.all(selectValues, { ...from, last: heads.at(-1)!.rkey })) {
    const { rkey } = row
    for (const indexed of maker.read(queriedOfRow(row, row.json), parts))
      for (const term of await maker.of(indexed, rkey))
        terms.push({ field: indexed.field, term, rkey })
    config.builtUntil = rkey
    if (terms.length >= TERMS_PER_STEP) break
    await pause()
  }
  await addTerms(ctx, terms)
}

/** Builds indexes in the background, the collections in turns. Its progress is stored, and each sweep finds what is left. */
export class Indexer {
  readonly #wanted = new Map<string, Key>()
  readonly #repeater: Repeater

  constructor(
    private readonly transactor: Transactor,
    log: Logger,
  ) {
    this.#repeater = new Repeater(
      (stopped) => this.#work(stopped),
      RETRY_MS,
      (err) => log.error({ err }, 'cannot build an index'),
    )
  }

  want({ owner, collection }: Key): void {
    this.#wanted.set(`${owner} ${collection}`, { owner, collection })
    void this.#repeater.run()
  }

  /** Listens to writes. */
  notice({ owner, events }: WriteContext): void {
    for (const event of events)
      if (event.kind === 'collection' && event.action !== 'purgeVersions')
        this.want({ owner, collection: event.collection })
  }

  stop(): Promise<void> {
    return this.#repeater.stop()
  }

  async #work(stopped: AbortSignal): Promise<void> {
    for (const [id, key] of this.#wanted) {
      stopped.throwIfAborted()
      this.#wanted.delete(id)
      if (
        await this.transactor.transact(key.owner, (ctx) => indexSome(ctx, key.collection), {
          isBulk: true,
        })
      )
        this.#wanted.set(id, key)
    }
  }
}
