// A stream is an index range, in key order, that holds records which a reader may be allowed.
import { type Expression, type RawBuilder, sql } from 'kysely'
import { type AccessState, type Principal, mayRead, currentState } from '../../access/rule.js'
import { isSoleMatch, matchingShares } from '../../access/shares.js'
import { reading } from '../../store/encryption/store.js'
import type { Dialect } from '../../store/sql/dialect.js'
import { int, type Slots, type Statement, statement, text } from '../../store/sql/statement.js'
import type { Origins } from './record-rows.js'

export interface Stream {
  owner: string
  grantee: string
  /** Whether the grantee has an allow on the whole collection. */
  is_whole: number
  /** No record of the stream is listed before this key. Null if it is empty. */
  head: string | null
}

export interface ListedRow extends Origins {
  rkey: string
  cid: string
  size: number
  updated_at: number
  /** Null for a large value, which is fetched only if it makes the page. */
  json: string | null
}

interface Range extends Principal {
  collection: string
  low: string
  high: string
  since: number
}

export interface StreamQuery extends Range {
  owner: string
  /** The stream's grantee. It picks the index range, and has no say in the rule. */
  grantee: string
  /** A key to leave out, or empty. */
  except: string
  limit: number
}

const INLINE_BYTES = 8000
/** With fewer new records than this, sorting them beats a walk in key order. */
export const FEW_RECENT = 500

type Source = (
  p: Slots<StreamQuery>,
  dialect: Dialect,
) => { from: RawBuilder<unknown>; key: Expression<string> }

type StateOf = (p: Slots<Principal>, dialect: Dialect) => AccessState

const localState: StateOf = ({ reader, now, namedOnly }, dialect) =>
  currentState({ reader, now, namedOnly }, dialect)

type Directed<P, R> = Record<'asc' | 'desc', Statement<P, R>>

function directed<P, R>(
  build: (direction: RawBuilder<unknown>) => Statement<P, R>,
): Directed<P, R> {
  return { asc: build(sql`asc`), desc: build(sql`desc`) }
}

export const selectStreams = directed((direction) =>
  statement((p: Slots<Range & { owners: string[] }>, _, dialect) => {
    const firstKey = (from: RawBuilder<unknown>): RawBuilder<string> =>
      sql`(select x.rkey from ${from} and x.owner = s.owner and x.collection = ${p.collection}
        and x.rkey between ${p.low} and ${p.high} order by x.rkey ${direction} limit 1)`
    const allows = sql`entry x where x.grantee = s.grantee and x.effect = 'allow'
      and ${dialect.via('entry_by_grantee', 'x')}`
    const touched = sql`collection c
      where c.owner = s.owner and c.collection = ${p.collection} and c.touched_at > ${p.since}`
    return sql<Stream>`
      select s.owner, s.grantee, s.is_whole, case when s.is_whole = 1
        then ${firstKey(sql`record x where true`)}
        else ${firstKey(allows)} end as head
      from (
        select value as owner, '' as grantee, 1 as is_whole
        from ${dialect.itemsOf(p.owners)} o where value = ${p.reader}
        union all
        select m.owner, m.grantee, (select count(*) from entry x
          where x.owner = m.owner and x.collection = m.collection and x.rkey = ''
            and x.grantee = m.grantee and x.effect = 'allow')
        from ${matchingShares(p, dialect)} m
      ) s
      where ${int(p.since)} < 0 or ${dialect.hasRow(touched)}`
  }),
)

// `|| ''` and `+ 0` hide a column from the planner, which leaves it the one index that fits.
function selectRows(
  source: Source,
  stateOf: StateOf = currentState,
): Directed<StreamQuery, ListedRow> {
  return directed((direction) =>
    reading(
      'record',
      statement((p: Slots<StreamQuery>, _, dialect) => {
        const { from, key } = source(p, dialect)
        const target = { owner: p.owner, collection: p.collection, rkey: sql<string>`r.rkey` }
        return sql<ListedRow>`
        select r.rkey, r.cid, r.size, r.updated_at, r.created_by, r.updated_by, r.clique, r.received_at,
          case when r.size <= ${sql.lit(INLINE_BYTES)} then r.json end as json
        from ${from} and r.owner = ${p.owner} and r.collection = ${p.collection}
          and ${key} between ${p.low} and ${p.high} and ${key} <> ${p.except}
          and r.updated_at + 0 > ${p.since} and r.taken_down = 0
          and ${mayRead(target, stateOf(p, dialect))}
        order by ${key} ${direction} limit ${int(p.limit)}`
      }),
    ),
  )
}

const fromCollection: Source = () => ({ from: sql`record r where true`, key: sql`r.rkey` })

const fromGrants: Source = (p, dialect) => {
  const isGranted = sql`r.owner = e.owner and r.collection = e.collection and r.rkey = e.rkey || ''`
  return {
    from: sql`entry e ${dialect.lookUp('record r', isGranted)}
      where e.grantee = ${p.grantee} and e.owner = ${p.owner} and e.collection = ${p.collection}
        and e.effect = 'allow' and ${dialect.via('entry_by_grantee', 'e')}`,
    key: sql`e.rkey`,
  }
}

export const selectFromCollection = selectRows(fromCollection)
export const selectFromGrants = selectRows(fromGrants)

/** Gives no rows unless the source holds all that the reader may see. So it needs no other statement, nor a snapshot. */
function selectIfSole(source: Source, isWhole: boolean): Directed<StreamQuery, ListedRow> {
  return selectRows((p, dialect) => {
    const { from, key } = source(p, dialect)
    const whole = { owner: p.owner, collection: p.collection, rkey: sql<string>`''` }
    const isOpen = mayRead(whole, localState(p, dialect))
    const isComplete = sql`${text(p.owner)} = ${p.reader} or (${isSoleMatch(p, dialect)} and ${isWhole ? isOpen : sql`not ${isOpen}`})`
    return { from: sql`${from} and (select ${isComplete})`, key }
  }, localState)
}

export const selectSole = {
  collection: selectIfSole(fromCollection, true),
  grants: selectIfSole(fromGrants, false),
}

export const selectFromRecent = selectRows((p, dialect) => ({
  from: sql`record r where r.updated_at > ${p.since} and ${dialect.via('record_by_time', 'r')}`,
  key: sql`r.rkey || ''`,
}))

export const countRecent = statement(
  (p: Slots<{ owner: string; collection: string; since: number }>, _, dialect) => sql<{
    count: number
  }>`
    select count(*) as count from (select 1 from record
      where owner = ${p.owner} and collection = ${p.collection} and updated_at > ${p.since}
        and ${dialect.via('record_by_time', 'record')}
      order by updated_at limit ${sql.lit(FEW_RECENT)}) recent`,
)
