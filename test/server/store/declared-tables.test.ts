import { expect, test } from 'vitest'
import { DECLARATIONS, TABLES } from '../../../src/server/store/sql/schema.js'
import { useNetwork } from '../../support/helpers.js'
import { runSql } from '../../support/store.js'

const { main } = (await useNetwork()).hosts

// On SQLite, signals and the full-text index have tables of their own, and `words` has a row number.
const SQLITE_COLUMNS = `
  select t.name as tbl, c.name, lower(c.type) as type, not (c."notnull" or c.pk) as nullable,
    iif(t.name = 'words', (select k.seqno + 1 from pragma_index_info('sqlite_autoindex_words_1') k
      where k.name = c.name), c.pk) as place
  from sqlite_schema t, pragma_table_info(t.name) c
  where t.type = 'table' and t.name not like 'word_search%' and t.name not like 'sqlite_%'
    and t.name <> 'signal' and (t.name, c.name) <> ('words', 'id')`
const POSTGRES_COLUMNS = `
  select c.table_name as tbl, c.column_name as name, c.data_type as type,
    c.is_nullable = 'YES' as nullable, k.ordinal_position as place
  from information_schema.columns c
  left join information_schema.key_column_usage k using (table_schema, table_name, column_name)
  where c.table_schema = current_schema()`

const migrated = Map.groupBy(
  await runSql(main, process.env.PEAR_DATABASE_URL ? POSTGRES_COLUMNS : SQLITE_COLUMNS),
  ({ tbl }) => tbl,
)

test('the migrations make the declared tables, and no others', () => {
  expect([...migrated.keys()].sort()).toEqual(Object.keys(TABLES).sort())
})

test.each(DECLARATIONS)('%s has the declared columns', (table, { columns }) => {
  const describe = (name, type, isNullable) => `${name} ${type}${isNullable ? '' : ' not null'}`
  const made = migrated.get(table).map(({ name, type, nullable }) => describe(name, type, nullable))
  const declared = Object.entries(columns).map(([name, { type, isNullable }]) =>
    describe(name, type, isNullable),
  )
  expect(made.sort()).toEqual(declared.sort())
})

test.each(DECLARATIONS)('%s has the declared key', (table, { key }) => {
  const inKey = migrated.get(table).filter(({ place }) => place)
  expect(inKey.sort((a, b) => a.place - b.place).map(({ name }) => name)).toEqual(key)
})
