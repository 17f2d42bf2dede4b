import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import {
  chownSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from 'pear-pds/testing'
import { makeCertificate } from './certificate.mjs'

const DEBIAN_HOME = '/usr/lib/postgresql'

function findBinaries() {
  const debian = existsSync(DEBIAN_HOME)
    ? readdirSync(DEBIAN_HOME).map((v) => join(DEBIAN_HOME, v, 'bin'))
    : []
  const folder = [...process.env.PATH.split(delimiter), ...debian].find((dir) =>
    existsSync(join(dir, 'initdb')),
  )
  if (!folder) throw new Error("PostgreSQL's server is not installed: there is no initdb on PATH")
  // A link on PATH may have none of the other programs beside it.
  return dirname(realpathSync(join(folder, 'initdb')))
}

/** A new folder, and the options that run a program in it. Neither server will run as root. */
function newHome() {
  const directory = mkdtempSync(join(tmpdir(), 'pear-postgres-'))
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  const user = process.getuid?.() === 0 ? { uid: id('-u'), gid: id('-g') } : undefined
  if (user) chownSync(directory, user.uid, user.gid)
  return { directory, asUser: { ...user, cwd: directory } }
}

const urlAt = (port) => `postgres://pear@127.0.0.1:${port}/postgres`
const INITDB = '-U pear -A trust -E UTF8 --locale=C --locale-provider=icu --icu-locale=en --no-sync'

/** A throwaway server on loopback. Its collation is not bytewise, as few real ones are. */
export async function startPostgres({ standbyOf = undefined, offersTls = false } = {}) {
  const binaries = findBinaries()
  const { directory, asUser } = newHome()
  const port = await freePort()
  const run = (program, ...args) =>
    promisify(execFile)(join(binaries, program), ['-D', join(directory, 'data'), ...args], asUser)

  if (standbyOf) await run('pg_basebackup', '-d', standbyOf.url, '-R', '-c', 'fast', '--no-sync')
  else await run('initdb', ...INITDB.split(' '))
  const tls = offersTls ? makeCertificate(directory, asUser) : undefined
  const options = [
    `-k ${directory} -c listen_addresses=127.0.0.1 -c max_connections=400`,
    tls ? `-c ssl=on -c ssl_cert_file=${tls.certificate} -c ssl_key_file=${tls.key}` : '',
  ].join(' ')
  const start = (onPort = port) =>
    run('pg_ctl', '-w', '-l', join(directory, 'log'), '-o', `-p ${onPort} ${options}`, 'start')
  const crash = () => run('pg_ctl', '-w', '-m', 'immediate', 'stop')
  await start()
  return {
    url: urlAt(port),
    port,
    certificate: tls?.certificate,
    start,
    crash,
    promote: () => run('pg_ctl', '-w', 'promote'),
    async close() {
      await crash().catch(() => {})
      rmSync(directory, { recursive: true, force: true })
    },
  }
}

/** PgBouncer on loopback, in front of `postgres`. `settings` are those of its `[pgbouncer]` section. */
export async function startPgBouncer(postgres, settings, port = undefined) {
  const program = [...process.env.PATH.split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, 'pgbouncer'))
    .find(existsSync)
  if (!program) throw new Error('PgBouncer is not installed')
  const { directory, asUser } = newHome()
  port ??= await freePort()
  const all = {
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'any',
    default_pool_size: 50,
    ...settings,
  }
  const lines = [
    '[databases]',
    `postgres = host=127.0.0.1 port=${postgres.port} user=pear`,
    '[pgbouncer]',
    ...Object.entries(all).map((pair) => pair.join(' = ')),
  ]
  writeFileSync(join(directory, 'pgbouncer.ini'), `${lines.join('\n')}\n`)
  const child = spawn(program, ['pgbouncer.ini'], asUser)
  const exited = once(child, 'close')
  let output = ''
  await new Promise((resolve, reject) => {
    child.stderr.on('data', (chunk) => /process up/.test((output += chunk)) && resolve())
    exited.then(() => reject(new Error(`PgBouncer exited early:\n${output}`)), reject)
  })
  return {
    url: urlAt(port),
    port,
    async close() {
      child.kill('SIGKILL')
      await exited
      rmSync(directory, { recursive: true, force: true })
    },
  }
}
