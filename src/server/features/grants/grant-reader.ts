import { sql } from 'kysely'
import { ANYONE, type RecordKey } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { type PrincipalResolver, foreignGrantsAt } from '../../access/principals.js'
import { invalid, upstreamFailure } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { selectSteward } from '../../store/homes.js'
import type { Database, Reader } from '../../store/sql/database.js'
import { type Slots, int, matches, statement, text } from '../../store/sql/statement.js'
import { type Entry, type Grant, isInForce, selectEntriesAt } from './entries.js'
import { type Verdict, verdictFor } from './verdicts.js'

interface EntryQuery extends RecordKey, Confinement {
  now: number
  afterCollection: string
  afterRkey: string
  afterGrantee: string
  limit: number
}

function selectEntries(...fixed: ('collection' | 'rkey')[]) {
  return statement((p: Slots<EntryQuery>, db, dialect) => {
    const columns = ['collection', 'rkey', 'grantee'].slice(fixed.length).map(sql.ref)
    const after = [p.afterCollection, p.afterRkey, p.afterGrantee].slice(fixed.length)
    return db
      .selectFrom('entry')
      .selectAll()
      .where(matches(p, 'owner', ...fixed))
      .where(sql<boolean>`(${sql.join(columns)}) > (${sql.join(after)})`)
      .where(sql<boolean>`(expires_at is null or expires_at > ${p.now})`)
      .where(confinedTo(p, sql`collection`, dialect))
      .orderBy(sql.join(columns))
      .limit(int(p.limit))
  })
}
const selectOfOwner = selectEntries()
const selectOfCollection = selectEntries('collection')
const selectOfRecord = selectEntries('collection', 'rkey')

export interface GranteePlace {
  grantee: string
  collection: string
  effect: string
  rkey: string
}

/** One grantee's entries after a place, in the order of their index. Expired ones too, so that a call's work is bounded. */
export const selectOfGrantee = statement(
  (
    p: Slots<GranteePlace & Confinement & { owner: string; limit: number }>,
    _,
    dialect,
  ) => sql<Entry>`
    select * from ${sql.raw(dialect.pinned('entry_by_grantee', 'entry e'))}
    where ${matches(p, 'grantee', 'owner')} and ${dialect.via('entry_by_grantee', 'e')}
      and (collection, effect, rkey) > (${p.collection}, ${p.effect}, ${p.rkey})
      and ${confinedTo(p, sql`collection`, dialect)}
    order by collection, effect, rkey limit ${int(p.limit)}`,
)

export const selectForeignGrants = statement((p: Slots<RecordKey>, _, dialect) => {
  const collection = text(p.collection)
  const keys = sql`select ${collection} as collection, ${text(p.rkey)} as rkey
    union all select ${collection}, ''`
  return foreignGrantsAt(p.owner, keys, dialect)
})

/**
 * The grantees that a record, or with an empty key a collection, is open to. Never the denies, and
 * the expiries and `anyone` only if `reader` is the owner.
 */
export async function allowedGrantees(
  db: Reader,
  key: RecordKey,
  now: number,
  reader?: string,
  /** The entries of each owner's collection, for a caller who asks about many of its records. */
  cache = new Map<string, Entry[]>(),
): Promise<Grant[]> {
  const onCollection = cache.get(key.owner) ?? (await db.all(selectEntriesAt, { ...key, rkey: '' }))
  cache.set(key.owner, onCollection)
  const onRecord = key.rkey ? await db.all(selectEntriesAt, key) : []
  const deciding = new Map<string, Entry>()
  for (const entry of onCollection.concat(onRecord))
    if (isInForce(entry, now)) deciding.set(entry.grantee, entry)
  return [...deciding.values()]
    .filter(
      ({ effect, grantee }) => effect === 'allow' && (grantee !== ANYONE || reader === key.owner),
    )
    .map(({ grantee, expires_at }) => ({
      grantee,
      expiresAt: (reader === key.owner && expires_at) || undefined,
    }))
}

/** Shows owners their own entries. */
export class GrantReader {
  constructor(
    private readonly db: Database,
    private readonly principals: PrincipalResolver,
  ) {}

  async list(
    caller: Caller,
    query: { collection?: string; rkey?: string; limit: number; cursor?: string },
  ): Promise<Page<Entry>> {
    const { collection, rkey, limit } = query
    if (collection) caller.scopes.assertRead(collection)
    else if (rkey !== undefined) throw invalid('rkey and wholeCollection need a collection')
    const [afterCollection = '', afterRkey = '', afterGrantee = ''] = parseKeyCursor(
      query.cursor,
      3,
    )
    const select =
      rkey !== undefined ? selectOfRecord : collection ? selectOfCollection : selectOfOwner
    const rows = await this.db.all(select, {
      ...confinement(caller.scopes.collections),
      owner: caller.did,
      collection: collection ?? '',
      rkey: rkey ?? '',
      now: this.principals.clock.now(),
      afterCollection,
      afterRkey,
      afterGrantee,
      limit: limit + 1,
    })
    return toPage(rows, limit, (entry) => [entry.collection, entry.rkey, entry.grantee])
  }

  async listOfGrantee(
    caller: Caller,
    grantee: string,
    limit: number,
    cursor?: string,
  ): Promise<Page<Entry>> {
    const [collection = '', effect = '', rkey = ''] = parseKeyCursor(cursor, 3)
    const rows = await this.db.all(selectOfGrantee, {
      ...confinement(caller.scopes.collections),
      owner: caller.did,
      grantee,
      collection,
      effect,
      rkey,
      limit: limit + 1,
    })
    const page = toPage(rows, limit, (entry) => [entry.collection, entry.effect, entry.rkey])
    const now = this.principals.clock.now()
    return { ...page, items: page.items.filter((entry) => isInForce(entry, now)) }
  }

  async check(
    caller: Caller,
    reader: string,
    { collection, rkey }: Omit<RecordKey, 'owner'>,
  ): Promise<Verdict> {
    caller.scopes.assertRead(collection)
    const key = { owner: caller.did, collection, rkey }
    const resolved = await this.principals.resolve(
      reader,
      await this.db.all(selectForeignGrants, key),
    )
    const found = await this.db.snapshot(async (tx): Promise<Verdict> =>
      (await tx.first(selectSteward, { owner: key.owner, did: reader }))
        ? { role: RANK.manager }
        : verdictFor(tx, resolved, key),
    )
    if (found.role === undefined && !found.isBlocked && resolved.unanswered.length > 0)
      throw upstreamFailure('This is shared with a clique whose host does not answer')
    return found
  }
}
