import { sql } from 'kysely'
import { ANYONE, type RecordKey } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { type Viewpoint, presentWorld, roleOf, verdict } from '../../access/rule.js'
import { type Viewpoints, foreignGrantsAt } from '../../access/viewpoints.js'
import { invalid, upstreamFailure } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Database, Reader } from '../../store/sql/database.js'
import type { Rank } from '../../store/sql/schema.js'
import { type Slots, int, matches, statement, text } from '../../store/sql/statement.js'
import { type Entry, type Grant, isInForce, selectEntriesAt, selectEntry } from './entries.js'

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

const selectVerdict = statement((p: Slots<RecordKey & Viewpoint>, _, dialect) => {
  const world = presentWorld(p, dialect)
  return sql<{ role: Rank | null; verdict: string | null }>`
    select ${roleOf(p, world)} as role, ${verdict(p, world)} as verdict`
})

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
  reader?: string,
): Promise<Grant[]> {
  const now = Date.now()
  const deciding = new Map<string, Entry>()
  for (const rkey of new Set(['', key.rkey])) {
    for (const entry of await db.all(selectEntriesAt, { ...key, rkey })) {
      if (isInForce(entry, now)) deciding.set(entry.grantee, entry)
    }
  }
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
    private readonly viewpoints: Viewpoints,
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
      now: Date.now(),
      afterCollection,
      afterRkey,
      afterGrantee,
      limit: limit + 1,
    })
    return toPage(rows, limit, (entry) => [entry.collection, entry.rkey, entry.grantee])
  }

  async check(
    caller: Caller,
    reader: string,
    { collection, rkey }: Omit<RecordKey, 'owner'>,
  ): Promise<{ role?: Rank; decidedBy?: Entry }> {
    caller.scopes.assertRead(collection)
    const key = { owner: caller.did, collection, rkey }
    const outlook = await this.viewpoints.through(
      reader,
      await this.db.all(selectForeignGrants, key),
    )
    return this.db.snapshot(async (tx) => {
      const row = (await tx.first(selectVerdict, { ...key, ...outlook }))!
      const [, grantee, level = ''] = row.verdict?.split(' ') ?? []
      const role = row.role ?? undefined
      if (role === undefined && outlook.unanswered.length > 0) {
        throw upstreamFailure('This is shared with a clique whose host does not answer')
      }
      if (!grantee || reader === key.owner) return { role }
      return { role, decidedBy: await tx.first(selectEntry, { ...key, rkey: level, grantee }) }
    })
  }
}
