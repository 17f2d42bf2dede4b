import { sql } from 'kysely'
import { ANYONE, type RecordKey, cliqueOwner } from '../../../protocol/ids.js'
import { RANK, rankOf } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { rankIn } from '../../access/clique-access.js'
import { may } from '../../access/policy.js'
import type { PrincipalResolver } from '../../access/principals.js'
import { NAMES_GROUP, type Principal } from '../../access/rule.js'
import { mayWrite } from '../../access/write-access.js'
import { isNamed } from '../../errors.js'
import { parseKeyCursor } from '../../formats/identifiers.js'
import { isOwnerGone } from '../../peers/answers.js'
import type { Directory } from '../../peers/directory.js'
import { lookupHead } from '../../store/lookups.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { chunked, pacer } from '../../util/async.js'
import { selectCountingMembers, selectMembers } from '../cliques/member-rows.js'
import type { RemoteCliques } from '../cliques/remote-cliques.js'
import { selectBlocks } from './blocks.js'
import { isForeignClique } from './entries.js'
import { selectForeignGrants } from './grant-reader.js'
import { type TimedVerdict, verdictFor, withExpiry } from './verdicts.js'

export interface Person extends TimedVerdict {
  did: string
  reason: 'owner' | 'steward' | 'record' | 'collection' | 'blocked'
  canChange?: boolean
}

export interface AccessPage {
  people: Person[]
  anyone?: TimedVerdict
  cursor?: string
  unreachable: string[]
}

interface Range {
  after: string
  limit: number
}

/** One page of the members of each clique on another host. `edge` is as far as all of them are known. */
interface Rosters {
  roles: Map<string, Map<string, Rank>>
  edge?: string
  unreachable: string[]
}

const REMOTE_AT_ONCE = 8
const isInForce = (p: Slots<{ now: number }>) => sql`(expires_at is null or expires_at > ${p.now})`

const selectGroups = statement(
  (p: Slots<RecordKey & { now: number }>) => sql<{ grantee: string }>`
    select grantee from entry e where ${matches(p, 'owner', 'collection', 'rkey')} and ${NAMES_GROUP} and ${isInForce(p)}`,
)
const selectNamed = statement(
  (p: Slots<RecordKey & Range>) => sql<{ did: string }>`
    select grantee as did from entry where ${matches(p, 'owner', 'collection', 'rkey')}
      and grantee > ${p.after} order by grantee limit ${int(p.limit)}`,
)
const selectStewards = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ did: string }>`select did from steward where owner = ${p.owner}`,
)

/** Answers listAccess. Entries only say whom to ask the rule about. */
export class AccessList {
  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly principals: PrincipalResolver,
    private readonly remote: RemoteCliques,
    private readonly limiter: AccountLimiter,
  ) {}

  async list(
    caller: Caller,
    {
      collection,
      rkey = '',
      limit,
      cursor,
    }: { collection: string; rkey?: string; limit: number; cursor?: string },
  ): Promise<AccessPage> {
    caller.scopes.assertRead(collection)
    const key = { owner: caller.did, collection, rkey }
    // Every DID sorts after this, and every other grantee before it.
    const range = { after: parseKeyCursor(cursor, 1)[0] || 'did', limit }
    const grants = await this.db.all(selectForeignGrants, key)
    const cliques = [...new Set(grants.map(({ grantee }) => grantee))]
    const rosters = await this.#rosters(key.owner, cliques, range)
    const base = await this.principals.resolve('', grants, 'ignore')
    const page = await this.limiter.run(key.owner, () =>
      this.db.snapshot((tx) => readPage(tx, key, base, rosters, range)),
    )
    return { ...page, unreachable: rosters.unreachable.sort() }
  }

  async #rosters(owner: string, cliques: string[], { after, limit }: Range): Promise<Rosters> {
    const rosters: Rosters = { roles: new Map(), unreachable: [] }
    const ask = async (clique: string): Promise<void> => {
      if (await this.directory.isDataHere(cliqueOwner(clique))) return
      const { roles = [], cursor } = await this.remote.members(
        owner,
        { clique },
        { limit, cursor: after },
      )
      const page = roles.filter(({ did }) => did > after).slice(0, limit)
      rosters.roles.set(clique, new Map(page.map(({ did, role }) => [did, rankOf(role)])))
      const last = cursor && page.at(-1)?.did
      if (last && (!rosters.edge || last < rosters.edge)) rosters.edge = last
    }
    // A clique that is gone, or that the owner has left, opens nothing.
    const noteFailure = (clique: string, error: unknown): unknown =>
      isOwnerGone(error) || isNamed(error, 'Forbidden') || rosters.unreachable.push(clique)
    for (const some of chunked(cliques, REMOTE_AT_ONCE))
      await Promise.all(
        some.map((clique) => ask(clique).catch((error) => noteFailure(clique, error))),
      )
    return rosters
  }
}

async function readPage(
  tx: Reader,
  key: RecordKey,
  base: Principal,
  rosters: Rosters,
  range: Range,
): Promise<Omit<AccessPage, 'unreachable'>> {
  const stewards = (await tx.all(selectStewards, key)).map(({ did }) => did)
  const owners = stewards.length > 0 ? stewards : [key.owner]
  const { dids, cursor } = await candidates(tx, key, base, owners, rosters, range)
  const head = key.rkey ? await tx.first(lookupHead.one, key) : undefined
  const people: Person[] = []
  const pause = pacer()
  for (const did of dids) {
    await pause()
    if (owners.includes(did)) {
      const reason = did === key.owner ? 'owner' : 'steward'
      people.push({ did, role: RANK.manager, reason, canChange: head && true })
    }
    if (owners.includes(did) || did === key.owner) continue
    const principal = vouchedFor(did, key.owner, base, rosters)
    const found = await withExpiry(tx, principal, key, await verdictFor(tx, principal, key))
    if (!found.decidedBy && !found.isBlocked) continue
    const reason = found.isBlocked ? 'blocked' : found.decidedBy!.rkey ? 'record' : 'collection'
    const canChange = head && (await mayWrite(tx, principal, { action: 'patch' }, key, head))
    people.push({ ...found, did, reason, canChange })
  }
  const anyone = await withExpiry(tx, base, key, await verdictFor(tx, base, key))
  return { people, cursor, anyone: anyone.role === undefined ? undefined : anyone }
}

/** The next DIDs that an entry names, alone or in a clique. Each source is read for one page, and no further. */
async function candidates(
  tx: Reader,
  key: RecordKey,
  { now, hostedCliques }: Principal,
  owners: string[],
  { roles, edge }: Rosters,
  { after, limit }: Range,
): Promise<{ dids: string[]; cursor?: string }> {
  let next: string[] = []
  const add = (dids: Iterable<string>): void => {
    next = [...new Set([...next, ...dids])]
      .filter((did) => did > after)
      .sort()
      .slice(0, limit + 1)
  }
  add(owners)
  for (const members of roles.values()) add(members.keys())
  const page = { owner: key.owner, after, limit: limit + 1 }
  async function namedBy(clique: string): Promise<{ did: string }[]> {
    // Whom `anyone` leaves out is worth a line.
    if (clique === ANYONE) return tx.all(selectBlocks, page)
    if (!isForeignClique(clique, key.owner)) return tx.all(selectMembers, { ...page, clique })
    // Only as much of another's clique as its roster would show, since even the cursor names a member.
    const isMember =
      hostedCliques.includes(clique) && may(await rankIn(tx, clique, key.owner), 'readMembers')
    const owner = cliqueOwner(clique)
    return isMember ? tx.all(selectCountingMembers, { ...page, owner, clique }) : []
  }
  const pause = pacer()
  for (const rkey of new Set([key.rkey, ''])) {
    add((await tx.all(selectNamed, { ...key, ...page, rkey })).map(({ did }) => did))
    for (const { grantee } of await tx.all(selectGroups, { ...key, rkey, now })) {
      add((await namedBy(grantee)).map(({ did }) => did))
      await pause()
    }
  }
  const known = next.filter((did) => !edge || did <= edge)
  return { dids: known.slice(0, limit), cursor: known.length > limit ? known[limit - 1] : edge }
}

/** As `PrincipalResolver` would make it, but from rosters that have been fetched for the whole page. */
function vouchedFor(reader: string, owner: string, base: Principal, { roles }: Rosters): Principal {
  const principal: Principal = { ...base, reader, vouchedCliques: [], vouchedRoles: [] }
  for (const [clique, members] of roles) {
    const role = members.get(reader)
    if (role === undefined) continue
    principal.vouchedCliques.push(`${owner} ${clique}`)
    for (let rank = 1; rank <= role; rank++) principal.vouchedRoles.push(`${clique} ${rank}`)
  }
  return principal
}
