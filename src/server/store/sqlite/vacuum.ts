import { execFile } from 'node:child_process'
import { dirname, resolve } from 'node:path'
import { promisify } from 'node:util'
import { storeError } from '../sql/store-error.js'
import { DROP_DELETED_TOKENS } from './full-text.js'

const SCRIPT = `
  const [driverPath, location] = process.argv.slice(1)
  let db
  try {
    db = new (require(driverPath))(location, { timeout: 30_000, fileMustExist: true })
    db.exec(${JSON.stringify(DROP_DELETED_TOKENS)})
    db.exec('vacuum')
    db.pragma('wal_checkpoint(truncate)')
  } catch ({ code, message }) {
    console.log(JSON.stringify({ code, message }))
  } finally {
    db?.close()
  }`

/**
 * Rewrites the file. Reads go on meanwhile, and writes wait. SQLite builds a whole copy in its temporary
 * folder, which can be chosen only for a whole process. So this runs in one of its own.
 */
export async function vacuum(driverPath: string, location: string): Promise<void> {
  const file = resolve(location)
  const folder = dirname(file)
  // Windows reads TMP. Node itself may need the library path.
  const env = { SQLITE_TMPDIR: folder, TMP: folder, LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH }
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', SCRIPT, driverPath, file], {
    env,
  }).catch(({ code, signal }) => {
    throw storeError(Object.assign(new Error('The rewrite broke off'), { code: signal ?? code }))
  })
  if (stdout) throw storeError(Object.assign(new Error(), JSON.parse(stdout)))
}
