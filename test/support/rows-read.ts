import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { vi } from 'vitest'

const readsHistory = (text) => /^\s*select\b.*\bhistory\b/s.test(text)

/** How many rows of the history are looked at by the queries that `work` runs. They are run again to count them. */
export function historyRowsRead(host, work): Promise<number> {
  return (process.env.PEAR_DATABASE_URL ? onPostgres : onSqlite)(host, work)
}

async function onSqlite(host, work) {
  const db = new Sqlite(join(host.directory, 'pear.sqlite'), { readonly: true })
  const statements = Object.getPrototypeOf(db.prepare('select 1'))
  const spies = ['all', 'get'].map((name) => vi.spyOn(statements, name))
  await work()
  const calls = spies.flatMap(({ mock }) =>
    mock.contexts.map((statement, i) => [statement.source, mock.calls[i][0]]),
  )
  for (const spy of spies) spy.mockRestore()
  let rows = 0
  db.function('counted', (_seq) => ++rows)
  // Every index has `seq`, so as the first condition this sees each row before it is filtered out.
  const counting = (text) =>
    text.replaceAll(
      /\bhistory"? (\w+)(?: indexed by \w+)?\s+(?:where|on)\b/g,
      '$& counted($1.seq) and',
    )
  for (const [text, args] of calls) if (readsHistory(text)) db.prepare(counting(text)).all(args)
  db.close()
  return rows
}

async function onPostgres(_host, work) {
  const spy = vi.spyOn(pg.Client.prototype, 'query')
  await work()
  const calls = spy.mock.calls.map(([config], i) => [config, spy.mock.contexts[i]])
  spy.mockRestore()
  const nodes = (node) => [node, ...(node.Plans ?? []).flatMap(nodes)]
  let rows = 0
  for (const [{ name, text, values }, client] of calls) {
    if (!name || !readsHistory(text)) continue
    const args = values.map((value) => pg.escapeLiteral(String(value)))
    const plan = await client.query(
      `explain (analyze, format json) execute ${name}(${args.join()})`,
    )
    for (const node of nodes(plan.rows[0]['QUERY PLAN'][0].Plan))
      if (node['Relation Name'] === 'history')
        rows += (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)) * node['Actual Loops']
  }
  return rows
}
