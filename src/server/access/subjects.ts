import { sql } from 'kysely'
import { isNamed } from '../errors.js'
import type { Accounts } from '../host/accounts.js'
import type { Directory } from '../peers/directory.js'
import type { Reader } from '../store/sql/database.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import type { Caller } from './callers/caller.js'
import { route } from './routing.js'
import { sharesNaming } from './shares.js'

/** The owners that a list or a feed covers. */
export interface Owners {
  local: string[]
  remote: string[]
  /** Owners elsewhere, asked for by a caller whose calls are not forwarded. */
  unreachable: string[]
  /** Owners here who are taken down or deactivated, each with the error that says so. */
  inactive: Map<string, Error>
}

const notMuted = (p: Slots<{ reader: string }>, did: string) =>
  sql`not exists (select 1 from mute where mute.owner = ${p.reader} and mute.did = ${sql.ref(did)})`

const selectLocalSharers = statement(
  (p: Slots<{ reader: string; collection: string }>, _, dialect) => sql<{ owner: string }>`
    select owner from ${sharesNaming(p.reader, sql`s.collection = ${p.collection}`, dialect)} sharer
    where ${notMuted(p, 'sharer.owner')}`,
)
const selectAnnouncedSharers = statement(
  (p: Slots<{ reader: string; collection: string }>) => sql<{ owner: string }>`
    select sender as owner from inbox
    where recipient = ${p.reader} and collection = ${p.collection} and ${notMuted(p, 'inbox.sender')}`,
)

const selectMute = statement((p: Slots<{ owner: string; did: string }>, db) =>
  db
    .selectFrom('mute')
    .select('did')
    .where(matches(p, 'owner', 'did')),
)

/** Turns the `subjects` of listRecords and listChanges into owners, the same way for both. */
export class Subjects {
  constructor(
    private readonly db: Reader,
    private readonly accounts: Accounts,
    private readonly directory: Directory,
  ) {}

  /** Handles become DIDs. */
  async parse(subjects?: string[]): Promise<string[] | undefined> {
    if (!subjects) return undefined
    const dids = await Promise.all(subjects.map((subject) => this.directory.resolveRepo(subject)))
    return [...new Set(dids)]
  }

  async owners(caller: Caller, collection: string, subjects?: string[]): Promise<Owners> {
    caller.scopes.assertRead(collection)
    const dids = subjects ?? (await this.#everyone(caller, collection))
    if (dids.length > 1) await this.accounts.preload(dids)
    const owners: Owners = { local: [], remote: [], unreachable: [], inactive: new Map() }
    const place = async (did: string): Promise<void> => {
      try {
        const where = await route(this.directory, caller, did)
        owners[where === 'here' ? 'local' : 'remote'].push(did)
      } catch (error) {
        if (isNamed(error, 'RepoTakendown', 'RepoDeactivated')) owners.inactive.set(did, error)
        else if (!isNamed(error, 'RepoNotFound')) throw error
        else if (subjects) owners.unreachable.push(did)
      }
    }
    await Promise.all(dids.map(place))
    return owners
  }

  /** Those of `dids` who are active here and not muted, but no longer among the caller's `owners`. */
  async formerSharers(caller: Caller, owners: Owners, dids: string[]): Promise<string[]> {
    if (caller.onlyOwner !== undefined || caller.isDeactivated) return []
    const current = new Set(owners.local)
    const former: string[] = []
    for (const did of dids) {
      if (current.has(did) || !(await this.directory.isActiveHere(did))) continue
      if (!(await this.db.first(selectMute, { owner: caller.did, did }))) former.push(did)
    }
    return former
  }

  async #everyone(caller: Caller, collection: string): Promise<string[]> {
    if (caller.onlyOwner !== undefined) return [caller.onlyOwner]
    if (caller.isDeactivated) return [caller.did]
    const key = { reader: caller.did, collection }
    const announced = caller.isRemote ? [] : await this.db.all(selectAnnouncedSharers, key)
    const local = await this.db.all(selectLocalSharers, key)
    return [...new Set([...[...announced, ...local].map(({ owner }) => owner), caller.did])]
  }
}
