// A wrong setting must not make Pear serve an empty store, or one from before a revocation.
import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readFile, writeFile } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import type { Settings } from '../settings.js'
import { holdsData, readTable } from './copy.js'
import { readSecret } from './migrations.js'
import { type StoreHome, openSqliteFile, postgresSchema, sqliteLocation } from './open.js'
import type { Database, Reader } from './sql/database.js'
import { COPIED_AT, SUPERSEDED, clearMeta, selectMeta, upsertMeta } from './sql/meta.js'

const POSTGRES = 'the PostgreSQL schema '

/** Throws, naming the fix, if the data is in another store than `db`. */
export async function assertRightStore(
  db: Database,
  settings: Settings,
  home: StoreHome,
): Promise<void> {
  const file = sqliteLocation(settings, home)
  const isEmpty = !(await holdsData(db))
  if (await db.first(selectMeta, { name: SUPERSEDED })) {
    throw new Error(
      `${file} is out of date, because its copy on PostgreSQL has taken over. Set PEAR_DATABASE_URL, or back that up and run "pear-pds db restore"`,
    )
  }
  const isCopyUnserved = await db.first(selectMeta, { name: COPIED_AT })
  if (settings.databaseUrl && (isEmpty || isCopyUnserved)) {
    await withSqlite(file, home, async (sqlite) => {
      if (await sqlite.first(selectMeta, { name: SUPERSEDED })) return
      if (isEmpty && (await holdsData(sqlite))) {
        throw new Error(
          `The store at PEAR_DATABASE_URL is empty, and ${file} holds data. Run "pear-pds db copy"`,
        )
      }
      if (await isStaleCopy(db, sqlite)) {
        throw new Error(
          `${file} has changed since it was copied to PostgreSQL. Run "pear-pds db copy" again`,
        )
      }
    })
  }
  const note = notePath(home)
  const last = isEmpty && (await readFile(note, 'utf8').catch(() => '')).trim()
  if (!last || last === nameOf(settings, home)) return
  if (last.startsWith(POSTGRES) || (await withSqlite(last, home, holdsData))) {
    throw new Error(
      `The settings name an empty store, and this host's was ${last}. Put the PEAR_DATABASE_* and PEAR_DB_LOCATION settings back, or delete ${note} to start with no data`,
    )
  }
}

/** For a restore into an empty store: the file that the host last served may know of later revocations. */
export async function assertNoOtherFile(settings: Settings, home: StoreHome): Promise<void> {
  const note = notePath(home)
  const last = (await readFile(note, 'utf8').catch(() => '')).trim()
  if (last === nameOf(settings, home) || !(await withSqlite(last, home, holdsData))) return
  throw new Error(
    `The settings name an empty store, and this host's is ${last}. Put the PEAR_DATABASE_* and PEAR_DB_LOCATION settings back, or delete ${note} to restore without its revocations`,
  )
}

/** Notes that `db` is this host's store from now on. */
export async function noteServed(db: Database, settings: Settings, home: StoreHome): Promise<void> {
  if (await db.first(selectMeta, { name: COPIED_AT })) {
    await withSqlite(sqliteLocation(settings, home), home, async (sqlite) => {
      if ((await readSecret(sqlite)) !== (await readSecret(db))) return
      await sqlite.write((tx) => tx.run(upsertMeta, { name: SUPERSEDED, value: '' }))
    })
    await db.write((tx) => tx.run(clearMeta, { name: COPIED_AT }))
  }
  // The note is a safeguard. A full disk must not keep Pear from serving reads.
  const [note, line] = [notePath(home), `${nameOf(settings, home)}\n`]
  if ((await readFile(note, 'utf8').catch(() => '')) !== line)
    await writeFile(note, line).catch(() => undefined)
}

export async function copyMarks(source: Reader): Promise<Record<string, string>> {
  return { [COPIED_AT]: await progressOf(source) }
}

/** Whether `copy` has never been served, and `source` has been written to since it was made. */
export async function isStaleCopy(copy: Reader, source: Reader): Promise<boolean> {
  const copiedAt = await copy.first(selectMeta, { name: COPIED_AT })
  if (!copiedAt || (await readSecret(copy)) !== (await readSecret(source))) return false
  return copiedAt.value !== (await progressOf(source))
}

// Every write moves its account's clock.
async function progressOf(db: Reader): Promise<string> {
  const hash = createHash('sha256')
  for await (const accounts of readTable(db, 'account')) hash.update(JSON.stringify(accounts))
  return hash.digest('hex')
}

function nameOf(settings: Settings, home: StoreHome): string {
  return settings.databaseUrl
    ? POSTGRES + postgresSchema(settings, home)
    : resolve(sqliteLocation(settings, home))
}

function notePath(home: StoreHome): string {
  return join(dirname(home.accountDbLocation), 'pear.store')
}

/** Does not migrate the file. Undefined if there is none. */
async function withSqlite<T>(
  file: string,
  home: StoreHome,
  work: (db: Database) => Promise<T>,
): Promise<T | undefined> {
  if (!existsSync(file)) return undefined
  const db = await openSqliteFile(file, home)
  return work(db).finally(() => db.close())
}
