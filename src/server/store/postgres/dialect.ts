import {
  DummyDriver,
  type Expression,
  Kysely,
  PostgresAdapter,
  PostgresIntrospector,
  PostgresQueryCompiler,
  type RawBuilder,
  sql,
} from 'kysely'
import { type Dialect, valueOf } from '../sql/dialect.js'
import { type IndexName, NAMED_INDEXES } from '../sql/indexes.js'
import { TEXT_SEARCH } from './full-text.js'

// On a tie PostgreSQL takes any index that starts with the right columns, and may then scan a whole
// collection for one key. So each named index is partial, on a condition that every row meets and
// that only a statement meant for the index states.
function conditionOf(index: IndexName): string {
  return `${NAMED_INDEXES[index]} <> '${index}'`
}

// `offset 0` keeps the planner from merging a subquery into its parent, and reading all of it.
function lateral(table: string, on: Expression<unknown>): RawBuilder<unknown> {
  return sql`lateral (select * from ${sql.raw(table)} where ${on} offset 0) ${sql.raw(table.split(' ')[1]!)}`
}

export const POSTGRES: Dialect = {
  name: 'postgres',
  builder: new Kysely({
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (db) => new PostgresIntrospector(db),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
  }),

  bind: (text, parameters) => ({
    text,
    bind: (args) => parameters.map((parameter) => valueOf(parameter, args)),
  }),

  itemsOf: (list) =>
    sql`(select value collate "C" as value from json_array_elements_text(${list}))`,
  tuplesOf: (json) => sql`jsonb_array_elements(${json})`,
  isAmong: (column, list) =>
    sql`${sql.ref(column)} = any (array(select json_array_elements_text(${list})))`,
  lookUp: (table, on) => sql`cross join ${lateral(table, on)}`,
  lookUpIfAny: (table, on) => sql`left join ${lateral(table, on)} on true`,
  fence: sql`offset 0`,
  hasRow: (from) => sql`exists (select 1 from ${from} offset 0)`,
  via: (index, alias) => sql.raw(`${alias}.${conditionOf(index)}`),
  pinned: (_, table) => table,

  insertRows(table, _, rows) {
    const name = sql.table(table)
    return sql`insert into ${name} select * from json_populate_recordset(null::${name}, ${rows})`
  },

  fullText: TEXT_SEARCH,

  ddl: {
    text: 'text collate "C"',
    clustered: '',
    indexConditions: (index) => [conditionOf(index)],
    // One plan serves every account, so it must be made as if a single collection held all the rows.
    plannerHints: (table) => [
      `alter table ${table} alter owner set (n_distinct = 1), alter collection set (n_distinct = 1)`,
    ],
    manyValues: (table, column) => [`alter table ${table} alter ${column} set (n_distinct = 1000)`],
  },
}
