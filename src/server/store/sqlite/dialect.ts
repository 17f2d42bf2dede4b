import {
  DummyDriver,
  Kysely,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
  sql,
} from 'kysely'
import { type Dialect, Slot, valueOf } from '../sql/dialect.js'
import { FTS5 } from './full-text.js'

export const SQLITE: Dialect = {
  name: 'sqlite',
  builder: new Kysely({
    dialect: {
      createAdapter: () => new SqliteAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (db) => new SqliteIntrospector(db),
      createQueryCompiler: () => new SqliteQueryCompiler(),
    },
  }),

  // The access rule repeats its few arguments dozens of times, and SQLite binds a name only once.
  bind(text, parameters) {
    const names = parameters.map((parameter, i) =>
      parameter instanceof Slot ? parameter.name : `constant${i}`,
    )
    const distinct = [...new Map(names.map((name, i) => [name, parameters[i]]))]
    let position = 0
    return {
      text: text.replaceAll('?', () => `@${names[position++]}`),
      bind(args) {
        const values: Record<string, unknown> = {}
        for (const [name, parameter] of distinct) values[name] = valueOf(parameter, args)
        return values
      },
    }
  },

  itemsOf: (list) => sql`(select value from json_each(${list}))`,
  tuplesOf: (json) => sql`json_each(${json})`,
  isAmong: (column, list) => sql`${sql.ref(column)} in (select value from json_each(${list}))`,
  lookUp: (table, on) => sql`cross join ${sql.raw(table)} on ${on}`,
  lookUpIfAny: (table, on) => sql`left join ${sql.raw(table)} on ${on}`,
  // A materialized one would open a temporary table each time.
  fence: sql`limit -1 offset 0`,
  hasRow: (from) => sql`exists (select 1 from ${from})`,
  via: () => sql`true`,
  pinned: (index, table) => `${table} indexed by ${index}`,

  insertRows(table, columns, rows) {
    const values = columns.map((column) => sql`value ->> ${sql.lit(column)}`)
    return sql`insert into ${sql.table(table)} (${sql.join(columns.map(sql.ref))})
      select ${sql.join(values)} from json_each(${rows})`
  },

  fullText: FTS5,

  ddl: {
    text: 'text',
    clustered: 'without rowid',
    indexConditions: () => [],
    plannerHints: () => [],
    manyValues: () => [],
  },
}
