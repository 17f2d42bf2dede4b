import { execFile, execFileSync } from 'node:child_process'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from 'pear-pds/testing'

const DEBIAN_HOME = '/usr/lib/postgresql'

function findBinaries() {
  const debian = existsSync(DEBIAN_HOME)
    ? readdirSync(DEBIAN_HOME).map((v) => join(DEBIAN_HOME, v, 'bin'))
    : []
  const folder = [...process.env.PATH.split(delimiter), ...debian].find((dir) =>
    existsSync(join(dir, 'initdb')),
  )
  if (!folder) throw new Error("PostgreSQL's server is not installed: there is no initdb on PATH")
  return folder
}

/** A throwaway server on loopback. Its collation is not bytewise, as few real ones are. */
export async function startPostgres() {
  const binaries = findBinaries()
  const directory = mkdtempSync(join(tmpdir(), 'pear-postgres-'))
  const port = await freePort()
  // PostgreSQL refuses to run as root.
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  const user = process.getuid?.() === 0 ? { uid: id('-u'), gid: id('-g') } : undefined
  if (user) chownSync(directory, user.uid, user.gid)
  const run = (program, ...args) =>
    promisify(execFile)(join(binaries, program), ['-D', join(directory, 'data'), ...args], {
      ...user,
      cwd: directory,
    })

  await run(
    'initdb',
    '-U',
    'pear',
    '-A',
    'trust',
    '-E',
    'UTF8',
    '--locale=C',
    '--locale-provider=icu',
    '--icu-locale=en',
    '--no-sync',
  )
  const options = `-p ${port} -k ${directory} -c listen_addresses=127.0.0.1 -c max_connections=400`
  const start = () => run('pg_ctl', '-w', '-l', join(directory, 'log'), '-o', options, 'start')
  const crash = () => run('pg_ctl', '-w', '-m', 'immediate', 'stop')
  await start()
  return {
    url: `postgres://pear@127.0.0.1:${port}/postgres`,
    start,
    crash,
    async close() {
      await crash().catch(() => {})
      rmSync(directory, { recursive: true, force: true })
    },
  }
}
