import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { MIGRATIONS } from '../../src/server/store/migrations/index.js'
import { SQLITE } from '../../src/server/store/sqlite/dialect.js'

/** Runs a statement on a host's store, for states that HTTP cannot reach in time. */
export async function runSql(host, text) {
  if (!process.env.PEAR_DATABASE_URL) {
    const db = new Sqlite(join(host.directory, 'pear.sqlite'))
    try {
      const statement = db.prepare(text)
      return statement.reader ? statement.all() : statement.run()
    } finally {
      db.close()
    }
  }
  const options = `-c search_path=${host.env.PEAR_DATABASE_SCHEMA}`
  const client = await new pg.Client({
    connectionString: process.env.PEAR_DATABASE_URL,
    options,
  }).connect()
  return (await client.query(text).finally(() => client.end())).rows
}

const UNDO = [
  [/^\s*create table (\w+)/, 'drop table $1'],
  [/^\s*create (?:unique )?index (\w+)/, 'drop index $1'],
  [/^\s*alter table (\w+) add column (\w+)/, 'alter table $1 drop column $2'],
]

/** Takes a stopped host's store back to before the full-text index, which came with format 9. */
export async function dropFullText(host) {
  // Format 10 only rebuilds an index, and all after it only add.
  const later = MIGRATIONS.slice(10).flatMap((migration) => migration(SQLITE))
  for (const command of later.reverse()) {
    for (const [pattern, undo] of UNDO)
      if (pattern.test(command)) await runSql(host, pattern.exec(command)[0].replace(pattern, undo))
  }
  await runSql(
    host,
    process.env.PEAR_DATABASE_URL ? 'drop function words_with' : 'drop table word_search',
  )
  await runSql(host, 'drop table words')
}

export const formatOf = async (host) =>
  Number((await runSql(host, "select value from meta where name = 'version'"))[0].value)

/** The store's tables with their columns, and its notes. */
export async function shapeOf(host) {
  const columns = process.env.PEAR_DATABASE_URL
    ? `select table_name, column_name from information_schema.columns
        where table_schema = '${host.env.PEAR_DATABASE_SCHEMA}' order by 1, 2`
    : 'select sql from sqlite_schema order by name'
  return [await runSql(host, columns), await runSql(host, 'select * from meta order by name')]
}
