import { takingTurns } from '../timing.js'
import { fromText, toText } from './row-text.js'
import {
  type FullStore,
  type NamedLoad,
  type ReplicaEdit,
  type ReplicaState,
  type Row,
  type Version,
  fullStore,
  isAt,
  ownerPrefix,
} from './store.js'

type Value = string | number | null
type Query = (sql: string, values: Value[]) => unknown

/**
 * A database of `node:sqlite`, `better-sqlite3` or `expo-sqlite`. For another driver, give a function
 * that runs one statement, always on the same connection, and gives its rows as objects.
 */
export type SqliteDatabase =
  | { prepare(sql: string): { all(...values: Value[]): unknown; run(...values: Value[]): unknown } }
  | { getAllAsync(sql: string, values: Value[]): Promise<unknown> }
  | Query

const SET_UP = [
  'pragma busy_timeout = 5000',
  // With no log beside it, a copy of the one file is whole.
  'pragma journal_mode = delete',
  'pragma synchronous = full',
  'pragma secure_delete = on',
  'create table if not exists pear_version (name text primary key, cursor text, revision integer)',
  'create table if not exists pear_record (name text, key text, value text, primary key (name, key))',
  'create table if not exists pear_row (name text, key text, value text, primary key (name, key))',
]

// For all stores, because a driver that blocks would wait for ever for another connection in its own thread.
const inTurn = /* @__PURE__ */ takingTurns()

/** Keeps records and unsent writes in SQLite, for Node and React Native. Nothing else may use that connection. */
export function sqliteStore(database: SqliteDatabase): FullStore {
  const run = queryOf(database)
  const all = async <T>(sql: string, ...values: Value[]): Promise<T[]> =>
    (await run(sql, values)) as T[]
  let isSetUp = false

  const transact = <T>(mode: 'deferred' | 'immediate', work: () => Promise<T>): Promise<T> =>
    inTurn(async () => {
      for (const sql of isSetUp ? [] : SET_UP) await all(sql)
      isSetUp = true
      await all(`begin ${mode}`)
      try {
        const result = await work()
        await all('commit')
        return result
      } catch (error) {
        // After some failures, SQLite has rolled back by itself.
        await all('rollback').catch(() => undefined)
        throw error
      }
    })

  const versionOf = async (name: string): Promise<Version> => {
    const [row] = await all<Version>(
      'select cursor, revision from pear_version where name = ?',
      name,
    )
    return { cursor: row?.cursor ?? undefined, revision: row?.revision ?? undefined }
  }
  const entriesOf = (table: string, name: string): Promise<{ key: string; value: string }[]> =>
    all(`select key, value from ${table} where name = ?`, name)
  const set = (table: string, name: string, key: string, value?: string): Promise<unknown> =>
    value === undefined
      ? all(`delete from ${table} where name = ? and key = ?`, name, key)
      : all(`insert or replace into ${table} values (?, ?, ?)`, name, key, value)

  async function load({ name, unless }: NamedLoad): Promise<ReplicaState | undefined> {
    const version = await versionOf(name)
    if (unless && isAt(version, unless)) return undefined
    return {
      ...version,
      records: (await entriesOf('pear_record', name)).map(({ value }) => JSON.parse(value)),
      rows: (await entriesOf('pear_row', name)).map(({ key, value }): Row => [
        key,
        fromText(value),
      ]),
    }
  }

  async function apply(name: string, edit: ReplicaEdit): Promise<void> {
    const { changes, rows, cursor = null, revision = null } = edit
    for (const { action, did, ...record } of changes) {
      if (action === 'put') await set('pear_record', name, record.uri!, JSON.stringify(record))
      else if (action === 'remove') await set('pear_record', name, record.uri!)
      else {
        const range = [ownerPrefix(did), `${ownerPrefix(did)}\x7f`]
        await all('delete from pear_record where name = ? and key >= ? and key < ?', name, ...range)
      }
    }
    for (const [key, value] of rows)
      await set('pear_row', name, key, value === undefined ? value : toText(value))
    await all('insert or replace into pear_version values (?, ?, ?)', name, cursor, revision)
  }

  return fullStore({
    id: fileOf(database),

    together: {
      load: (loads) =>
        transact('deferred', async () => {
          const states: (ReplicaState | undefined)[] = []
          for (const one of loads) states.push(await load(one))
          return states
        }),

      commit: (commits) =>
        transact('immediate', async () => {
          for (const { name, from } of commits) if (!isAt(await versionOf(name), from)) return false
          for (const { name, edit } of commits) if (edit) await apply(name, edit)
          return true
        }),
    },

    names: () =>
      transact('deferred', async () =>
        (await all<{ name: string }>('select name from pear_version')).map(({ name }) => name),
      ),

    delete: (name) =>
      transact('immediate', async () => {
        for (const table of ['pear_version', 'pear_record', 'pear_row'])
          await all(`delete from ${table} where name = ?`, name)
      }),
  })
}

function queryOf(database: SqliteDatabase): Query {
  if (typeof database === 'function') return database
  if ('getAllAsync' in database) return (sql, values) => database.getAllAsync(sql, values)
  const prepared = new Map<string, ReturnType<typeof database.prepare>>()
  return (sql, values) => {
    if (!prepared.has(sql)) prepared.set(sql, database.prepare(sql))
    return prepared.get(sql)![sql.startsWith('select') ? 'all' : 'run'](...values)
  }
}

/** Each driver has its own name for it. A database in memory has none. */
function fileOf(database: SqliteDatabase): string | undefined {
  if (typeof database === 'function') return undefined
  const known = database as { name?: string; databasePath?: string; location?(): string | null }
  const file = known.name ?? known.databasePath ?? known.location?.()
  return file && !file.includes(':memory:') ? `sqlite ${file}` : undefined
}
