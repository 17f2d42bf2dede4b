import { randomBytes } from 'node:crypto'
import { BATCH_ROWS } from '../../../limits.js'
import { AccountKey } from '../../../store/encryption/account-key.js'
import type { ScratchTable } from '../../../store/scratch-table.js'
import type { Stamp } from '../../../store/sql/schema.js'
import type { ExportPage, FileLineage, ItemOf } from '../file/format.js'

type Stamped<Kind extends ExportPage['kind']> = ItemOf<Kind> & { stamp: Stamp }

export interface Indexed {
  cliques: Stamped<'cliques'>
  members: Stamped<'members'>
  nestings: Stamped<'nestings'>
  invites: Stamped<'invites'>
  allow: Stamped<'permissions'>
  deny: Stamped<'permissions'>
  mutes: Stamped<'mutes'>
  blocks: Stamped<'blocks'>
  versions: object
  /** A withheld record is taken down where the file was made. It was not deleted. */
  records: { cid: string; isWithheld?: true }
}

/** Everything in an export but the values and the bytes, by key. */
export class FileIndex {
  /** The table is on disk, and a clique's name is content. */
  readonly #key = new AccountKey(randomBytes(32))

  constructor(
    private readonly table: ScratchTable,
    private readonly now: number,
  ) {}

  addWithheld({ withheld }: FileLineage): void {
    for (const { collection, rkey, cid } of withheld) {
      this.#set('records', [collection, rkey], { cid: cid.toString(), isWithheld: true })
    }
  }

  add(page: ExportPage): void {
    if (page.kind === 'cliques')
      for (const item of page.items) this.#set('cliques', [item.clique], item)
    for (const { collection, rkey, at } of page.kind === 'versions' ? page.items : [])
      this.#set('versions', [collection, rkey, `${at}`], {})
    if (page.kind === 'mutes' || page.kind === 'blocks')
      for (const item of page.items) this.#set(page.kind, [item.did], item)
    for (const item of page.kind === 'members' ? page.items : []) {
      if (!item.inherited) this.#set('members', [item.clique, item.did], item)
    }
    if (page.kind === 'nestings')
      for (const item of page.items) this.#set('nestings', [item.clique, item.inner], item)
    if (page.kind === 'invites')
      for (const item of page.items) this.#set('invites', [item.clique, item.id], item)
    for (const item of page.kind === 'permissions' ? page.items : []) {
      if ((item.expiresAt ?? Infinity) <= this.now) continue
      this.#set(item.effect, [item.collection, item.rkey, item.grantee], item)
    }
    for (const { collection, rkey, cid } of page.kind === 'records' ? page.items : []) {
      this.#set('records', [collection, rkey], { cid: cid.toString() })
    }
  }

  get<Kind extends keyof Indexed>(kind: Kind, ...key: string[]): Indexed[Kind] | undefined {
    const json = this.table.get(keyText(kind, key))
    return json === undefined ? undefined : this.#parse(kind, json)
  }

  /** The items whose keys start with these parts. */
  *batches<Kind extends keyof Indexed>(kind: Kind, ...start: string[]): Generator<Indexed[Kind][]> {
    for (const batch of this.table.batches(keyText(kind, [...start, '']), BATCH_ROWS)) {
      yield batch.map((json) => this.#parse(kind, json))
    }
  }

  // Only known fields, since a page may hold others of any size.
  #set(kind: keyof Indexed, key: string[], item: object): void {
    const json = JSON.stringify(item, FIELDS)
    this.table.set(keyText(kind, key), kind === 'cliques' ? this.#key.encrypt(kind, json) : json)
  }

  #parse<Kind extends keyof Indexed>(kind: Kind, text: string): Indexed[Kind] {
    return JSON.parse(kind === 'cliques' ? this.#key.decrypt(kind, text) : text)
  }
}

const FIELDS =
  'clique name madeBy did collection rkey grantee effect expiresAt stamp cid isWithheld role collections inner id createdBy uses maxUses barred since'.split(
    ' ',
  )

function keyText(kind: string, parts: string[]): string {
  return [kind, ...parts].join(' ')
}
