import { parseCid } from '@atproto/lex-data'
import { sql } from 'kysely'
import { plainViewpoint } from '../access/viewpoints.js'
import { isInScope } from '../auth/scopes.js'
import { selectMembers } from '../cliques/clique-reader.js'
import { selectGrantedCollections } from '../cliques/clique-writer.js'
import type { Reader } from '../db/database.js'
import { via } from '../db/indexes.js'
import type { Schema } from '../db/schema.js'
import { type Slots, matches, statement } from '../db/statement.js'
import { isReferencedWithin } from '../blobs/blob-rows.js'
import { isInForce } from '../grants/entries.js'
import { BATCH_ROWS } from '../limits.js'
import { listLocal } from '../records/list-local.js'
import type { ReadableRecord } from '../records/record-query.js'
import { selectCollections } from '../records/repo-summary.js'
import { breathe, chunked } from '../util/async.js'
import type { ExportPage, ItemOf } from './format.js'

type After = { owner: string; after: string }

const batch = sql.lit(BATCH_ROWS)

const selectCliques = statement((p: Slots<After>, db, dialect) =>
  db
    .selectFrom('clique')
    .selectAll()
    .where(matches(p, 'owner'))
    .where('deleted', '=', 0)
    .where(via('clique_by_owner', 'clique', dialect))
    .where('clique', '>', p.after)
    .orderBy('clique')
    .limit(batch),
)
const selectEntries = statement(
  (p: Slots<Pick<Schema['entry'], 'owner' | 'collection' | 'rkey' | 'grantee'>>) => sql<
    Schema['entry']
  >`
    select * from entry where ${matches(p, 'owner', 'collection')}
      and (rkey, grantee) > (${p.rkey}, ${p.grantee}) order by rkey, grantee limit ${batch}`,
)
const selectBlobs = statement((p: Slots<After>, db) =>
  db
    .selectFrom('blob')
    .selectAll()
    .where(matches(p, 'owner'))
    .where('cid', '>', p.after)
    .orderBy('cid')
    .limit(batch),
)
const selectMutes = statement((p: Slots<{ owner: string }>, db) =>
  db.selectFrom('mute').select('did').where(matches(p, 'owner')).orderBy('did'),
)

export interface PageWithValues {
  page: ExportPage
  records?: ReadableRecord[]
}

/**
 * Reads an account for export, from one snapshot. An import applies the pages in this order, so
 * denies come before records and allows after them: nothing is ever wider open than it was.
 */
export class ExportPages {
  constructor(
    private readonly tx: Reader,
    private readonly owner: string,
    private readonly scope?: string[],
  ) {}

  async *read(): AsyncGenerator<PageWithValues> {
    const { tx, owner, scope } = this
    const all = (await tx.all(selectCollections, { owner })).map(({ collection }) => collection)
    const collections = all.filter((collection) => isInScope(scope, collection))
    yield* this.#cliques()
    for (const collection of collections) yield* this.#entries(collection, 'deny')
    yield* this.#blobs()
    for (const collection of collections) yield* this.#records(collection)
    for (const collection of collections) yield* this.#entries(collection, 'allow')
    if (scope) return
    for (const items of chunked(await tx.all(selectMutes, { owner }), BATCH_ROWS))
      yield pageOf('mutes', items)
  }

  async *#cliques(): AsyncGenerator<PageWithValues> {
    const { tx, owner, scope } = this
    for await (const rows of batches((last?: Schema['clique']) =>
      tx.all(selectCliques, { owner, after: last?.clique ?? '' }),
    )) {
      const cliques: { clique: string; name?: string }[] = []
      for (const { clique, name } of rows) {
        const grantedIn = scope
          ? await tx.all(selectGrantedCollections, { owner, grantee: clique })
          : []
        if (scope && !grantedIn.some(({ collection }) => scope.includes(collection))) continue
        cliques.push(name === null ? { clique } : { clique, name })
      }
      yield pageOf('cliques', cliques)
      const members: { clique: string; did: string }[] = []
      for (const { clique } of cliques) {
        const next = (last?: { did: string }) =>
          tx.all(selectMembers, { clique, after: last?.did ?? '', limit: BATCH_ROWS })
        for await (const found of batches(next)) {
          members.push(...found.map(({ did }) => ({ clique, did })))
          if (members.length >= BATCH_ROWS) yield pageOf('members', members.splice(0, BATCH_ROWS))
        }
      }
      yield pageOf('members', members)
    }
  }

  async *#entries(collection: string, wanted: 'allow' | 'deny'): AsyncGenerator<PageWithValues> {
    const start = { owner: this.owner, collection, rkey: '', grantee: '' }
    for await (const rows of batches((last?: Schema['entry']) =>
      this.tx.all(selectEntries, last ?? start),
    )) {
      const items = rows
        .filter((entry) => entry.effect === wanted && isInForce(entry, Date.now()))
        .map(({ rkey, grantee, effect, expires_at }) => ({
          collection,
          rkey,
          grantee,
          effect,
          ...(expires_at !== null && { expiresAt: expires_at }),
        }))
      yield pageOf('permissions', items)
    }
  }

  async *#blobs(): AsyncGenerator<PageWithValues> {
    const { tx, owner, scope } = this
    for await (const rows of batches((last?: Schema['blob']) =>
      tx.all(selectBlobs, { owner, after: last?.cid ?? '' }),
    )) {
      const items: ItemOf<'blobs'>[] = []
      for (const { cid, mime_type, size, taken_down } of rows) {
        if (taken_down || !(await isReferencedWithin(tx, { owner, cid }, scope))) continue
        items.push({ cid: parseCid(cid), mimeType: mime_type, size })
      }
      yield pageOf('blobs', items)
    }
  }

  async *#records(collection: string): AsyncGenerator<PageWithValues> {
    const { tx, owner } = this
    let after: ReadableRecord | undefined
    do {
      const query = { collection, after, reverse: true, limit: BATCH_ROWS }
      const { records, hasMore } = await listLocal(tx, plainViewpoint(owner), [owner], query)
      const items = records.map(({ rkey, cid, updatedAt }) => ({
        collection,
        rkey,
        cid: parseCid(cid),
        updatedAt,
      }))
      yield { ...pageOf('records', items), records }
      after = hasMore ? records.at(-1) : undefined
    } while (after)
  }
}

export function pageOf(kind: ExportPage['kind'], items: object[]): PageWithValues {
  return { page: { kind, items } as ExportPage }
}

async function* batches<T>(next: (last?: T) => Promise<T[]>): AsyncGenerator<T[]> {
  for (let rows = await next(); ; rows = await next(rows.at(-1))) {
    yield rows
    if (rows.length < BATCH_ROWS) return
    await breathe()
  }
}
