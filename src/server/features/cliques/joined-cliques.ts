import { sql } from 'kysely'
import { cliqueOwner } from '../../../protocol/ids.js'
import { compareText } from '../../../protocol/list-order.js'
import { roleAt } from '../../../protocol/roles.js'
import { type Caller, isSignedInAs } from '../../access/callers/caller.js'
import { withinScope } from '../../access/callers/scopes.js'
import { type Stewardships, actingFor } from '../../access/callers/stewardships.js'
import { route } from '../../access/routing.js'
import { isBlocked } from '../../access/rule.js'
import { isCliqueOf } from '../../access/shares.js'
import { isNamed } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { isOwnerGone } from '../../peers/answers.js'
import { type Directory, repoNotFound } from '../../peers/directory.js'
import { reading } from '../../store/encryption/store.js'
import type { Database, Writer } from '../../store/sql/database.js'
import type { Rank, Schema } from '../../store/sql/schema.js'
import {
  LAST_TEXT,
  type Slots,
  int,
  matches,
  pick,
  statement,
  text,
} from '../../store/sql/statement.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { concernsApp, isGrantedIn } from './clique-confinement.js'
import { type Clique, detailsOf } from './clique-rows.js'
import { selectBlockedMembers } from './member-rows.js'
import type { JoinedClique, RemoteCliques } from './remote-cliques.js'

export interface CliqueList extends Page<JoinedClique> {
  unreachable: string[]
}

interface LocalQuery {
  after: string
  limit: number
  collections?: string[]
  repo?: string
}

/** Anyone can put anyone in a clique. These bound what strangers can add to an account's list. */
export const MOST_CLIQUE_SHARERS = 200
const CLIQUES_PER_REMOTE_OWNER = 100
const REMOTE_OWNERS_PER_PAGE = 50

const selectJoined = reading(
  'clique',
  statement(
    (p: Slots<{ did: string; onlyOwner: string; after: string; limit: number }>, _, dialect) => sql<
      Clique & { role: Rank }
    >`
    select c.*, m.role from member m ${dialect.lookUp('clique c', sql`c.clique = m.clique`)}
    where m.did = ${p.did} and m.clique > ${p.after} and ${dialect.via('member_by_did', 'm')}
      and c.deleted = 0 and (c.owner = ${p.did} or not ${dialect.hasRow(sql`mute where mute.owner = ${p.did} and mute.did = c.owner`)})
      and not ${isBlocked(sql`c.owner`, p.did, dialect)}
      and (${text(p.onlyOwner)} = '' or ${isCliqueOf(sql`m.clique`, p.onlyOwner)})
    order by m.clique limit ${int(p.limit)}`,
  ),
)
// Whoever shares with the member may have them in a clique too, and an older host sends no other notice.
const selectRemoteOwners = statement(
  (p: Slots<{ member: string }>) => sql<{ owner: string }>`
    select owner from clique_sharer where member = ${p.member}
    union select sender from inbox where recipient = ${p.member}
    except select did from mute where owner = ${p.member}`,
)
export const selectCliqueSharers = statement(
  (p: Slots<{ member: string }>) => sql<{ owner: string }>`
    select owner from clique_sharer s where member = ${p.member}
      and not exists (select 1 from mute where mute.owner = s.member and mute.did = s.owner)`,
)
const insertSharer = statement((p: Slots<Schema['clique_sharer']>, db) =>
  db
    .insertInto('clique_sharer')
    .values(pick(p, 'member', 'owner'))
    .onConflict((conflict) => conflict.doNothing()),
)
const deleteSharer = statement((p: Slots<Schema['clique_sharer']>, db) =>
  db.deleteFrom('clique_sharer').where(matches(p, 'member', 'owner')),
)

/** A full list takes no more, so that a flood pushes nobody out. Muting makes room. */
export async function noteCliqueSharer(tx: Writer, row: Schema['clique_sharer']): Promise<void> {
  if ((await tx.all(selectCliqueSharers, row)).length < MOST_CLIQUE_SHARERS)
    await tx.run(insertSharer, row)
}

/** The cliques that an account is in. Those on other hosts are asked for each time. */
export class JoinedCliques {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly stewardships: Stewardships,
    private readonly remote: RemoteCliques,
    private readonly limiter: AccountLimiter,
  ) {}

  async list(
    caller: Caller,
    query: { limit: number; cursor?: string; collections?: string[]; repo?: string },
  ): Promise<CliqueList> {
    const { limit, repo } = query
    const [after = ''] = parseKeyCursor(query.cursor, 1)
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    if (repo && (await route(this.directory, caller, repo)) !== 'here') throw repoNotFound()
    const { asked, edge } = repo ? { asked: [] } : await this.#remoteOwners(caller, after)
    const unreachable: string[] = []
    const listRemote = (owner: string): Promise<JoinedClique[]> =>
      this.#elsewhere(caller.did, owner, collections).catch((error) => {
        if (!isOwnerGone(error)) unreachable.push(owner)
        return []
      })
    const found = await Promise.all([
      this.limiter.run(caller.did, () => this.#local(caller, { after, limit, collections, repo })),
      ...asked.map(listRemote),
    ])
    const cliques = found
      .flat()
      .filter(({ clique }) => clique > after && (!edge || clique < edge))
      .sort((a, b) => compareText(a.clique, b.clique))
    const { items, cursor = edge } = toPage(cliques, limit, ({ clique }) => [clique])
    return { items, cursor, unreachable: unreachable.sort() }
  }

  /** Those whose cliques come next. `edge` is where the first who is not asked begins. */
  async #remoteOwners(caller: Caller, after: string): Promise<{ asked: string[]; edge?: string }> {
    const rows =
      !caller.hasSession || caller.isDeactivated
        ? []
        : await this.db.all(selectRemoteOwners, { member: caller.did })
    const starts = rows
      .map(({ owner }) => `clique:${owner}/`)
      .filter((start) => start + LAST_TEXT > after)
      .sort()
    const asked: string[] = []
    for (const owner of starts.slice(0, REMOTE_OWNERS_PER_PAGE).map(cliqueOwner)) {
      if (!(await this.directory.isDataHere(owner))) asked.push(owner)
    }
    return { asked, edge: starts[REMOTE_OWNERS_PER_PAGE] }
  }

  /** A steward has all of a home's cliques, as its owner would, in place of those that they are in. */
  async #local(caller: Caller, query: LocalQuery): Promise<JoinedClique[]> {
    const { after, limit, repo } = query
    const homes = (await this.stewardships.homesOf(caller)).filter(({ owner, is_muted }) =>
      repo ? owner === repo : !is_muted,
    )
    const stewarded: JoinedClique[] = []
    for (const home of homes) {
      if (stewarded.length > limit) break
      const isPast = `clique:${home.owner}/${LAST_TEXT}` < after
      if (isPast || !(await this.directory.isActiveHere(home.owner))) continue
      const cliques = await this.#here(actingFor(home, caller), { ...query, repo: home.owner })
      stewarded.push(...cliques.map((one) => ({ ...one, isSteward: true })))
    }
    const except = new Set(homes.map(({ owner }) => owner))
    return [...stewarded, ...(await this.#here(caller, query, except))]
  }

  async #here(
    caller: Caller,
    { after: from, limit, collections, repo }: LocalQuery,
    except?: Set<string>,
  ): Promise<JoinedClique[]> {
    const onlyOwner = caller.isDeactivated ? caller.did : (repo ?? caller.onlyOwner ?? '')
    const visible: JoinedClique[] = []
    const pause = pacer()
    for (let after: string | undefined = from; after !== undefined && visible.length <= limit;) {
      const rows: (Clique & { role: Rank })[] = await this.db.all(selectJoined, {
        did: caller.did,
        onlyOwner,
        after,
        limit: limit + 1,
      })
      for (const row of rows) {
        await pause()
        if (except?.has(row.owner)) continue
        const isOwn = isSignedInAs(caller, row.owner)
        if (!isOwn && !(await this.directory.isActiveHere(row.owner))) continue
        if (!(await concernsApp(this.db, caller, row, collections))) continue
        visible.push({
          clique: row.clique,
          ...detailsOf(row),
          role: roleAt(row.role),
          memberCount: row.member_count - (await this.#uncounted(row)),
        })
      }
      after = rows[limit]?.clique
    }
    return visible
  }

  /** A home is not a person, and whom the owner has blocked is not a member. */
  async #uncounted(row: Clique): Promise<number> {
    const blocked = await this.db.all(selectBlockedMembers, row)
    return blocked.length + ((await this.directory.homes.get(row.owner)) ? 1 : 0)
  }

  async #elsewhere(member: string, owner: string, collections?: string[]): Promise<JoinedClique[]> {
    const all = await this.remote.joined(member, owner, CLIQUES_PER_REMOTE_OWNER)
    if (all.length === 0) await this.#forgetSharer({ member, owner })
    if (!collections || all.length === 0) return all
    // It concerns the app if it is granted in its collections, on the clique's host or on this one.
    const there = await this.remote
      .joined(member, owner, CLIQUES_PER_REMOTE_OWNER, collections)
      .catch((error) => (isNamed(error, 'HostTooOld') ? [] : Promise.reject(error)))
    const concerned: JoinedClique[] = []
    for (const one of all) {
      const isThere = there.some(({ clique }) => clique === one.clique)
      if (isThere || (await isGrantedIn(this.db, one.clique, collections))) concerned.push(one)
    }
    return concerned
  }

  /** Drops an owner who has no clique with the member, once the member's list of sharers is half full. */
  async #forgetSharer(row: Schema['clique_sharer']): Promise<void> {
    const sharers = await this.db.all(selectCliqueSharers, row)
    if (
      sharers.length < MOST_CLIQUE_SHARERS / 2 ||
      !sharers.some(({ owner }) => owner === row.owner)
    )
      return
    await this.db.write((tx) => tx.run(deleteSharer, row), { durable: false })
  }
}
