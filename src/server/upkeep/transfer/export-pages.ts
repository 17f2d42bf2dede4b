import { parseCid } from '@atproto/lex-data'
import { isInScope } from '../../access/callers/scopes.js'
import { localPrincipal } from '../../access/principals.js'
import { isReferencedWithin } from '../../features/blobs/blob-rows.js'
import { selectGrantedCollections } from '../../features/cliques/clique-confinement.js'
import { type Member, detailsOf, openCollections } from '../../features/cliques/clique-rows.js'
import { barredFrom } from '../../features/cliques/invite-rows.js'
import { isInForce } from '../../features/grants/entries.js'
import { configOf } from '../../features/indexes/config.js'
import { listLocal } from '../../features/records/list-local.js'
import type { ReadableRecord } from '../../features/records/record-query.js'
import { selectCollections } from '../../features/records/repo-summary.js'
import { selectVersion } from '../../features/records/version-rows.js'
import { BATCH_BYTES, BATCH_ROWS } from '../../limits.js'
import { Lineage, stampOf } from '../../store/lineage.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema, Stamp, Table, Tables } from '../../store/sql/schema.js'
import { chunked, chunkedBySize } from '../../util/async.js'
import { AccountRows } from '../account-rows.js'
import { documentItems } from './export-documents.js'
import { type ExportPage, type FileLineage, type ItemOf, roleField } from './file/format.js'

export interface PageWithValues {
  page: ExportPage
  records?: ReadableRecord[]
}

/** Those that the tables declare, but for the two that the exporter writes itself. */
type Section = Exclude<
  Extract<Tables[Table]['export'], readonly string[]>[number],
  'shares' | 'manifest'
>
type Pages = AsyncIterable<PageWithValues> | PageWithValues[]

/**
 * Reads an account for export, from one snapshot. A file with no lineage is applied in this order,
 * so denies come before records and allows after them: nothing is ever wider open than it was.
 */
export class ExportPages {
  readonly #rows: AccountRows
  readonly #withheld: FileLineage['withheld'] = []

  constructor(
    private readonly tx: Reader,
    private readonly account: Schema['account'],
    private readonly now: number,
    private readonly scope?: string[],
  ) {
    this.#rows = new AccountRows(tx, account.owner)
  }

  async *read(): AsyncGenerator<PageWithValues> {
    const collections = (await this.#rows.collections()).filter((nsid) =>
      isInScope(this.scope, nsid),
    )
    async function* inEach(read: (collection: string) => Pages): AsyncGenerator<PageWithValues> {
      for (const collection of collections) yield* read(collection)
    }
    const isWhole = !this.scope
    const sections: Record<Section, () => Pages> = {
      // Also in a part of an account, whose entries would otherwise open it to those people.
      blocks: () => this.#blocks(),
      cliques: () => this.#cliques(),
      nestings: () => (isWhole ? this.#nestings() : []),
      invites: () => (isWhole ? this.#invites() : []),
      denies: () => inEach((collection) => this.#entries(collection, 'deny')),
      blobs: () => this.#blobs(),
      records: () => inEach((collection) => this.#records(collection)),
      versions: () => inEach((collection) => this.#versions(collection)),
      documents: () => inEach((collection) => this.#documents(collection)),
      settings: () => this.#settings(collections),
      allows: () => inEach((collection) => this.#entries(collection, 'allow')),
      clients: () => (isWhole ? this.#clients() : []),
      mutes: () => (isWhole ? this.#mutes() : []),
    }
    for (const section of Object.values(sections)) yield* section()
  }

  /** Once the pages are read. A part of an account has none: what it leaves out was not removed. */
  lineage(): FileLineage | undefined {
    if (this.scope) return undefined
    const { seen, untracedUntil } = Lineage.of(this.account)
    const clocks = [...seen].map(([origin, clock]) => ({ origin, clock }))
    return { seen: clocks, untracedUntil, withheld: this.#withheld }
  }

  #stamp(row: { stamp: Stamp }): Stamp {
    return stampOf(this.account, row)
  }

  async *#cliques(): AsyncGenerator<PageWithValues> {
    const { tx, scope } = this
    for await (const rows of this.#rows.cliques()) {
      const cliques: ItemOf<'cliques'>[] = []
      for (const row of rows) {
        const { owner, clique, made_by } = row
        const grantedIn = scope
          ? await tx.all(selectGrantedCollections, { owner, grantee: clique })
          : []
        const concerned = [
          ...grantedIn.map(({ collection }) => collection),
          ...openCollections(row),
        ]
        if (scope && !concerned.some((collection) => scope.includes(collection))) continue
        cliques.push({
          clique,
          ...(detailsOf(row) as Pick<ItemOf<'cliques'>, 'name' | 'collections'>),
          madeBy: made_by || undefined,
          stamp: this.#stamp(row),
        })
      }
      yield pageOf('cliques', cliques)
      const members: object[] = []
      for (const { clique } of cliques) {
        for await (const found of this.#rows.members(clique)) {
          members.push(...found.map((row) => this.#member(row)))
          if (members.length >= BATCH_ROWS) yield pageOf('members', members.splice(0, BATCH_ROWS))
        }
      }
      yield pageOf('members', members)
    }
  }

  /** A part of an account has no nestings, so there each member stands on their own. */
  #member(row: Member): object {
    const { clique, did, direct_role } = row
    const role = roleField(this.scope ? row.role : (direct_role ?? 0))
    return {
      clique,
      did,
      role,
      inherited: (!this.scope && direct_role === null) || undefined,
      stamp: this.#stamp(row),
    }
  }

  async *#nestings(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.nestings()) {
      yield pageOf(
        'nestings',
        rows.map(({ clique, inner_clique, role, stamp }) => ({
          clique,
          inner: inner_clique,
          role: roleField(role),
          stamp,
        })),
      )
    }
  }

  async *#invites(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.invites()) {
      const items = rows
        .filter((row) => row.expires_at > this.now)
        .map((row) => ({
          clique: row.clique,
          id: row.id,
          role: roleField(row.role),
          createdBy: row.created_by,
          uses: row.uses,
          maxUses: row.max_uses,
          expiresAt: row.expires_at,
          barred: barredFrom(row),
          stamp: row.stamp,
        }))
      yield* chunked(items, BATCH_ROWS / 2).map((some) => pageOf('invites', some))
    }
  }

  async *#settings(collections: string[]): AsyncGenerator<PageWithValues> {
    const rows = await this.tx.all(selectCollections, { owner: this.account.owner })
    const items = rows
      .filter(({ collection, config }) => config && collections.includes(collection))
      .map((row) => {
        const { keepVersions, paths, stamp } = configOf(row)
        return { collection: row.collection, keepVersions, indexes: paths, stamp }
      })
    yield* chunked(items, BATCH_ROWS).map((some) => pageOf('settings', some))
  }

  async *#versions(collection: string): AsyncGenerator<PageWithValues> {
    for await (const heads of this.#rows.versions(collection)) {
      for (const some of chunkedBySize(
        heads.filter((head) => !head.taken_down),
        BATCH_ROWS,
        BATCH_BYTES / 4,
        ({ size }) => size,
      )) {
        const items: object[] = []
        for (const head of some) {
          const { rkey, at, until, json, created_by, updated_by, clique, held_until, stamp } =
            (await this.tx.first(selectVersion, head))!
          items.push({
            collection,
            rkey,
            at,
            until,
            json: json || undefined,
            createdBy: created_by || undefined,
            updatedBy: updated_by || undefined,
            clique: clique || undefined,
            heldUntil: held_until || undefined,
            stamp,
          })
        }
        yield pageOf('versions', items)
      }
    }
  }

  async *#documents(collection: string): AsyncGenerator<PageWithValues> {
    for await (const items of documentItems(this.tx, this.account.owner, collection))
      yield pageOf('documents', items)
  }

  /** So that a write whose answer was lost before a move is not applied again after it. */
  async *#clients(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.clients()) {
      const items = rows
        .filter(({ did }) => did)
        .map(({ id, did, last_number, at, refused }) => ({
          id,
          did,
          last: last_number,
          at,
          refused: (JSON.parse(refused) as ItemOf<'clients'>['refused']).map(({ n, error }) => ({
            n,
            error,
          })),
        }))
      yield pageOf('clients', items)
    }
  }

  async *#blocks(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.blocks()) {
      const items = rows.map((row) => ({ did: row.did, since: row.since, stamp: this.#stamp(row) }))
      yield pageOf('blocks', items)
    }
  }

  async *#mutes(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.mutes()) {
      const items = rows.map((row) => ({ did: row.did, stamp: this.#stamp(row) }))
      yield pageOf('mutes', items)
    }
  }

  async *#entries(collection: string, effect: 'allow' | 'deny'): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.entries(collection)) {
      const items = rows
        .filter((entry) => entry.effect === effect && isInForce(entry, this.now))
        .map((entry) => ({
          collection,
          rkey: entry.rkey,
          grantee: entry.grantee,
          effect,
          expiresAt: entry.expires_at ?? undefined,
          role: roleField(entry.role),
          stamp: this.#stamp(entry),
        }))
      yield pageOf('permissions', items)
    }
  }

  async *#blobs(): AsyncGenerator<PageWithValues> {
    for await (const rows of this.#rows.blobs()) {
      const items: object[] = []
      for (const { owner, cid, mime_type, size, taken_down, stored_by } of rows) {
        if (taken_down || !(await isReferencedWithin(this.tx, { owner, cid }, this.scope))) continue
        items.push({
          cid: parseCid(cid),
          mimeType: mime_type,
          size,
          storedBy: stored_by || undefined,
        })
      }
      yield pageOf('blobs', items)
    }
  }

  async *#records(collection: string): AsyncGenerator<PageWithValues> {
    const { owner } = this.account
    let after: ReadableRecord | undefined
    for await (const heads of this.#rows.records(collection)) {
      for (const { rkey, cid } of heads.filter((head) => head.taken_down)) {
        this.#withheld.push({
          collection,
          rkey,
          cid: parseCid(cid),
        } as FileLineage['withheld'][number])
      }
      // The values come through the access rule, in the same order, a few megabytes at a time.
      for (const shown = heads.filter((head) => !head.taken_down); shown.length > 0;) {
        const query = { collection, after, reverse: true, limit: shown.length }
        const { records } = await listLocal(
          this.tx,
          localPrincipal(owner, this.now),
          [owner],
          query,
        )
        const items = shown.splice(0, records.length).map((head) => ({
          collection,
          rkey: head.rkey,
          cid: parseCid(head.cid),
          updatedAt: head.updated_at,
          receivedAt: head.received_at || undefined,
          createdBy: head.created_by || undefined,
          updatedBy: head.updated_by || undefined,
          clique: head.clique || undefined,
          stamp: this.#stamp(head),
        }))
        yield { ...pageOf('records', items), records }
        after = records.at(-1)!
      }
    }
  }
}

export function pageOf(kind: ExportPage['kind'], items: object[]): PageWithValues {
  return { page: { kind, items } as ExportPage }
}
