import { sql } from 'kysely'
import { ANYONE, isClique } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import { hasBlocked } from '../../access/blocks.js'
import type { Caller } from '../../access/callers/caller.js'
import { confinement } from '../../access/callers/confinement.js'
import { rankIn } from '../../access/clique-access.js'
import { STRANGER, may } from '../../access/policy.js'
import type { ForeignGrant, PrincipalResolver } from '../../access/principals.js'
import type { Principal } from '../../access/rule.js'
import { parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { selectSteward } from '../../store/homes.js'
import { lookupHead } from '../../store/lookups.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, int, statement } from '../../store/sql/statement.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { openCollections, selectClique } from '../cliques/clique-rows.js'
import { type Entry, isForeignClique } from './entries.js'
import { type GranteePlace, selectOfGrantee } from './grant-reader.js'
import { type TimedVerdict, verdictFor, withExpiry } from './verdicts.js'

export interface Reach extends TimedVerdict {
  collection: string
  rkey: string
  isVacant?: true
}

export interface Membership {
  clique: string
  name?: string
  role?: Rank
  collections?: string[]
}

export interface ReachPage {
  reach: Reach[]
  cliques: Membership[]
  standing?: 'owner' | 'steward' | 'blocked'
  cursor?: string
  unreachable: string[]
}

const selectForeignGrantees = statement((p: Slots<{ owner: string }>, _, dialect) => {
  const isForeign = sql`s.is_foreign = 1 and s.collection = c.collection and s.owner = c.owner
    and ${dialect.via('share_foreign', 's')}`
  return sql<ForeignGrant>`
    select distinct s.owner, s.grantee from collection c
    ${dialect.lookUp(dialect.pinned('share_foreign', 'share s'), isForeign)} where c.owner = ${p.owner}`
})
const selectJoined = statement(
  (p: Slots<{ owner: string; did: string; from: string; limit: number }>, _, dialect) => sql<{
    clique: string
    role: Rank
  }>`
    select clique, role from member m where did = ${p.did} and clique >= ${p.from}
      and clique < 'clique:' || ${p.owner} || '0' and ${dialect.via('member_by_did', 'm')}
    order by clique limit ${int(p.limit)}`,
)
const selectCollections = statement(
  (p: Slots<{ owner: string; after: string; limit: number }>) => sql<{ collection: string }>`
    select collection from collection where owner = ${p.owner} and collection > ${p.after}
    order by collection limit ${int(p.limit)}`,
)

/**
 * Answers listReach. It walks the entries of each grantee that the person matches, and lists one if the rule
 * says that it decides. `limit` bounds the cliques and entries that a call looks at, so a page can be short.
 */
export class ReachList {
  constructor(
    private readonly db: Database,
    private readonly principals: PrincipalResolver,
    private readonly limiter: AccountLimiter,
  ) {}

  async list(caller: Caller, did: string, limit: number, cursor?: string): Promise<ReachPage> {
    caller.scopes.assertRead('*')
    const { db } = this
    const owner = caller.did
    const [grantee = '', collection = '', effect = '', rkey = ''] = parseKeyCursor(cursor, 4)
    const empty = { reach: [], cliques: [], unreachable: [] }
    if (did === owner || (await db.first(selectSteward, { owner, did }))) {
      const rows = await db.all(selectCollections, { owner, after: collection, limit: limit + 1 })
      const page = toPage(rows, limit, (row) => ['', row.collection, '', ''])
      const reach = page.items.map((row) => ({ ...row, rkey: '', role: RANK.manager }))
      return { ...empty, reach, cursor: page.cursor, standing: did === owner ? 'owner' : 'steward' }
    }
    if (await hasBlocked(db, owner, did)) {
      const stored = await this.limiter.run(owner, () =>
        storedPlaces(db, { owner, did, from: grantee, limit }),
      )
      return { ...empty, ...stored, standing: 'blocked' }
    }
    const resolved = await this.principals.resolve(
      did,
      await db.all(selectForeignGrantees, { owner }),
    )
    const from = { grantee, collection, effect, rkey }
    const page = await this.limiter.run(owner, () =>
      db.snapshot((tx) => new Walk(tx, owner, resolved).take(from, limit)),
    )
    return { ...page, unreachable: resolved.unanswered.map((grant) => grant.grantee).sort() }
  }
}

/** What lifting a block would give back, so that the owner can end it first. */
async function storedPlaces(
  db: Reader,
  { owner, did, from, limit }: { owner: string; did: string; from: string; limit: number },
): Promise<Pick<ReachPage, 'cliques' | 'cursor'>> {
  const rows = await db.all(selectJoined, {
    owner,
    did,
    from: startOfOwn(owner, from),
    limit: limit + 1,
  })
  const cliques: Membership[] = []
  const pause = pacer()
  for (const { clique, role } of rows.slice(0, limit)) {
    const row = await db.first(selectClique, { clique })
    if (row?.deleted === 0) cliques.push({ clique, name: row.name ?? undefined, role })
    await pause()
  }
  return { cliques, cursor: rows[limit] && `${rows[limit].clique},,,` }
}

function startOfOwn(owner: string, from: string): string {
  return [from, `clique:${owner}/`].sort()[1]!
}

class Walk {
  readonly #reach: Reach[] = []
  readonly #cliques: Membership[] = []

  constructor(
    private readonly tx: Reader,
    private readonly owner: string,
    private readonly principal: Principal,
  ) {}

  /** A place with no collection is the start of its grantee. */
  async take(from: GranteePlace, limit: number): Promise<Omit<ReachPage, 'unreachable'>> {
    const { tx, owner } = this
    const upTo = (next?: GranteePlace): Omit<ReachPage, 'unreachable'> => ({
      reach: this.#reach,
      cliques: this.#cliques,
      cursor: next && [next.grantee, next.collection, next.effect, next.rkey].join(),
    })
    const pause = pacer()
    let room = limit
    for (const grantee of await this.#grantees(from.grantee, limit + 1)) {
      const start =
        grantee === from.grantee ? from : { grantee, collection: '', effect: '', rkey: '' }
      if (room <= 0) return upTo(start)
      const asked = { ...start, ...confinement(undefined), owner, limit: room + 1 }
      const entries = await tx.all(selectOfGrantee, asked)
      if (isClique(grantee) && !start.collection) await this.#noteClique(grantee)
      for (const entry of entries.slice(0, room)) {
        await this.#noteEntry(entry)
        await pause()
      }
      if (entries.length > room) return upTo(entries[room - 1])
      room -= Math.max(entries.length, isClique(grantee) ? 1 : 0)
      await pause()
    }
    return upTo()
  }

  /** Those that the person matches, in order, from this one on. Of the owner's cliques, only the first `limit`. */
  async #grantees(first: string, limit: number): Promise<string[]> {
    const { tx, owner } = this
    const { reader: did, hostedCliques, vouchedCliques } = this.principal
    const from = startOfOwn(owner, first)
    const own = (await tx.all(selectJoined, { owner, did, from, limit })).map(
      ({ clique }) => clique,
    )
    const foreign = vouchedCliques.map((text) => text.split(' ')[1]!)
    for (const clique of hostedCliques) {
      const ranks = [await rankIn(tx, clique, did), await rankIn(tx, clique, owner)]
      if (!ranks.includes(STRANGER)) foreign.push(clique)
    }
    return [ANYONE, did, ...own, ...foreign].filter((grantee) => grantee >= first).sort()
  }

  async #noteClique(clique: string): Promise<void> {
    const { tx, owner, principal } = this
    if (isForeignClique(clique, owner)) return void this.#cliques.push({ clique })
    const role = await rankIn(tx, clique, principal.reader)
    if (role === STRANGER) return
    const row = (await tx.first(selectClique, { clique }))!
    const collections: string[] = []
    for (const collection of may(role, 'createRecord') ? openCollections(row) : []) {
      const { decidedBy } = await verdictFor(tx, principal, { owner, collection, rkey: '' })
      if (decidedBy?.effect !== 'deny') collections.push(collection)
    }
    this.#cliques.push({ clique, name: row.name ?? undefined, role, collections })
  }

  async #noteEntry({ owner, collection, rkey, grantee }: Entry): Promise<void> {
    const { tx, principal } = this
    const key = { owner, collection, rkey }
    const found = await verdictFor(tx, principal, key)
    if (found.decidedBy?.grantee !== grantee || found.decidedBy.rkey !== rkey) return
    const isVacant = (rkey !== '' && !(await tx.first(lookupHead.one, key))) || undefined
    this.#reach.push({
      ...(await withExpiry(tx, principal, key, found)),
      collection,
      rkey,
      isVacant,
    })
  }
}
