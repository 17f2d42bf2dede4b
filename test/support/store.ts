import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'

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

/** Takes a stopped host's store back to before the full-text index. */
export async function dropFullText(host) {
  await runSql(
    host,
    process.env.PEAR_DATABASE_URL ? 'drop function words_with' : 'drop table word_search',
  )
  await runSql(host, 'drop table words')
}
