import { sql } from 'kysely'
import { cliqueOwner } from '../../../protocol/ids.js'
import { compareText } from '../../../protocol/list-order.js'
import { roleAt } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { withinScope } from '../../access/callers/scopes.js'
import { isCliqueOf } from '../../access/shares.js'
import { isNamed } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { isOwnerGone } from '../../peers/answers.js'
import type { Directory } from '../../peers/directory.js'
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
import { concernsApp, isGrantedIn } from './clique-confinement.js'
import { type Clique, detailsOf } from './clique-rows.js'
import type { JoinedClique, RemoteCliques } from './remote-cliques.js'

export interface CliqueList extends Page<JoinedClique> {
  unreachable: string[]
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
    private readonly remote: RemoteCliques,
  ) {}

  async list(
    caller: Caller,
    query: { limit: number; cursor?: string; collections?: string[] },
  ): Promise<CliqueList> {
    const { limit } = query
    const [after = ''] = parseKeyCursor(query.cursor, 1)
    const collections = withinScope(caller.scopes.cliqueCollections, query.collections)
    const { asked, edge } = await this.#remoteOwners(caller, after)
    const unreachable: string[] = []
    const listRemote = (owner: string): Promise<JoinedClique[]> =>
      this.#elsewhere(caller.did, owner, collections).catch((error) => {
        if (!isOwnerGone(error)) unreachable.push(owner)
        return []
      })
    const found = await Promise.all([
      this.#here(caller, after, limit, collections),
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
      caller.isRemote || caller.isDeactivated
        ? []
        : await this.db.all(selectRemoteOwners, { member: caller.did })
    const starts = rows
      .map(({ owner }) => `clique:${owner}/`)
      .filter((start) => start + LAST_TEXT > after)
      .sort()
    const asked: string[] = []
    for (const owner of starts.slice(0, REMOTE_OWNERS_PER_PAGE).map(cliqueOwner)) {
      if (!(await this.directory.isHosted(owner))) asked.push(owner)
    }
    return { asked, edge: starts[REMOTE_OWNERS_PER_PAGE] }
  }

  async #here(
    caller: Caller,
    from: string,
    limit: number,
    collections?: string[],
  ): Promise<JoinedClique[]> {
    const onlyOwner = caller.isDeactivated ? caller.did : (caller.onlyOwner ?? '')
    const visible: JoinedClique[] = []
    for (let after: string | undefined = from; after !== undefined && visible.length <= limit;) {
      const rows: (Clique & { role: Rank })[] = await this.db.all(selectJoined, {
        did: caller.did,
        onlyOwner,
        after,
        limit: limit + 1,
      })
      for (const row of rows) {
        const isOwn = row.owner === caller.did && !caller.isRemote
        if (!isOwn && !(await this.directory.isActiveHere(row.owner))) continue
        if (!(await concernsApp(this.db, caller, row, collections))) continue
        visible.push({
          clique: row.clique,
          ...detailsOf(row),
          role: roleAt(row.role),
          memberCount: row.member_count,
        })
      }
      after = rows[limit]?.clique
    }
    return visible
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

  /** Makes room, once that is getting short. */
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
