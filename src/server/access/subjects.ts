import { sql } from 'kysely'
import { isNamed } from '../errors.js'
import type { Directory } from '../peers/directory.js'
import { collectionsOfHome } from '../store/homes.js'
import type { Reader } from '../store/sql/database.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import type { Caller } from './callers/caller.js'
import type { StewardedHome, Stewardships } from './callers/stewardships.js'
import { localPrincipal } from './principals.js'
import { route } from './routing.js'
import type { Principal } from './rule.js'
import { sharesNaming } from './shares.js'

/** The owners that a list or a feed covers. */
export interface Owners {
  local: string[]
  /** Those of `local` that the caller reads as their steward, and so as the owner. */
  stewarded: Set<string>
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

/** The local owners whose grants decide what the caller sees. */
export function grantors({ local, stewarded }: Pick<Owners, 'local' | 'stewarded'>): string[] {
  return local.filter((owner) => !stewarded.has(owner))
}

/** Who reads which of the local owners: the caller most of them, and each of their homes itself. */
export function readersOf(
  principal: Principal,
  owners: Pick<Owners, 'local' | 'stewarded'>,
): [Principal, owners: string[]][] {
  const homes = [...owners.stewarded].map((home): [Principal, string[]] => [
    localPrincipal(home, principal.now),
    [home],
  ])
  return [[principal, grantors(owners)], ...homes]
}

/** Turns the `subjects` of listRecords and listChanges into owners, the same way for both. */
export class Subjects {
  constructor(
    private readonly db: Reader,
    private readonly directory: Directory,
    private readonly stewardships: Stewardships,
  ) {}

  /** Handles become DIDs. */
  async parse(subjects?: string[]): Promise<string[] | undefined> {
    if (!subjects) return undefined
    const dids = await Promise.all(subjects.map((subject) => this.directory.resolveRepo(subject)))
    return [...new Set(dids)]
  }

  async owners(caller: Caller, collection: string, subjects?: string[]): Promise<Owners> {
    caller.scopes.assertRead(collection)
    const homes = (await this.stewardships.homesOf(caller)).filter(
      (home) => home.is_own || collectionsOfHome(home).includes(collection),
    )
    const dids = subjects ?? (await this.#everyone(caller, collection, homes))
    if (dids.length > 1) await this.directory.preload(dids)
    const owners: Owners = {
      local: [],
      stewarded: new Set(),
      remote: [],
      unreachable: [],
      inactive: new Map(),
    }
    const place = async (did: string): Promise<void> => {
      try {
        const where = await route(this.directory, caller, did)
        owners[where === 'here' ? 'local' : 'remote'].push(did)
      } catch (error) {
        if (isNamed(error, 'RepoTakendown', 'RepoDeactivated')) owners.inactive.set(did, error)
        // Whether a home has arrived cannot be found out just now.
        else if (isNamed(error, 'UpstreamFailure')) owners.unreachable.push(did)
        else if (!isNamed(error, 'RepoNotFound')) throw error
        else if (subjects) owners.unreachable.push(did)
      }
    }
    await Promise.all(dids.map(place))
    for (const { owner } of homes) if (owners.local.includes(owner)) owners.stewarded.add(owner)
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

  /** Those of `dids` who are on another host, and whom a feed would cover if they shared its collection. */
  async followableElsewhere(
    caller: Caller,
    dids: string[],
    subjects?: string[],
  ): Promise<string[]> {
    if (!caller.hasSession || caller.isDeactivated) return []
    const followable: string[] = []
    for (const did of new Set(dids)) {
      if (did === caller.did || (await this.directory.isDataHere(did))) continue
      const isCovered =
        subjects?.includes(did) ?? !(await this.db.first(selectMute, { owner: caller.did, did }))
      if (isCovered) followable.push(did)
    }
    return followable.sort()
  }

  async #everyone(caller: Caller, collection: string, homes: StewardedHome[]): Promise<string[]> {
    if (caller.onlyOwner !== undefined) return [caller.onlyOwner]
    if (caller.isDeactivated) return [caller.did]
    const key = { reader: caller.did, collection }
    // These owners are elsewhere, and only a call with a session is forwarded.
    const announced = caller.hasSession ? await this.db.all(selectAnnouncedSharers, key) : []
    const local = await this.db.all(selectLocalSharers, key)
    const stewarded = homes.filter(({ is_muted }) => !is_muted)
    return [
      ...new Set([...[...announced, ...local, ...stewarded].map(({ owner }) => owner), caller.did]),
    ]
  }
}
