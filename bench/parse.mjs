import assert from 'node:assert/strict'
import { execFileSync, fork } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { freePort } from '../dist/src/testing/ports.js'
import { LeanHost } from './lean-host.mjs'
import { TEXT } from './rig.mjs'

const HOME = join(import.meta.dirname, '../.toolchain/parse')
const MANIFEST = join(HOME, 'node_modules/parse-server/package.json')

class Parse extends LeanHost {
  pathOf = (method) => `/parse/${method}`
}

async function runSql(url, text) {
  const client = await new pg.Client(url).connect()
  await client.query(text).finally(() => client.end())
}

/** The same work as Pear's: one owner's records, which a role may read. Its caches of sessions and roles stay on. */
export async function startParse(rig, databaseUrl, records) {
  if (!existsSync(MANIFEST)) {
    mkdirSync(HOME, { recursive: true })
    execFileSync('npm', ['install', '--prefix', HOME, '--ignore-scripts', 'parse-server@9'], {
      stdio: ['ignore', 'ignore', 'inherit'],
    })
  }
  const url = Object.assign(new URL(databaseUrl), { pathname: `/parse_${Date.now()}` })
  await runSql(databaseUrl, `create database ${url.pathname.slice(1)}`)
  const host = Object.assign(new Parse(), { port: await freePort() })
  const env = {
    ...process.env,
    NODE_ENV: 'production',
    PARSE_HOME: HOME,
    PARSE_DATABASE: url.href,
    PARSE_PORT: host.port,
  }
  host.child = fork(join(import.meta.dirname, 'parse-server.mjs'), {
    env,
    cwd: rig.directory,
    stdio: ['ignore', 'ignore', 2, 'ipc'],
  })
  rig.hosts.push(host)
  await host.message()

  const as = (headers) => ({
    headersFor: () => ({ 'x-parse-application-id': 'bench', ...headers }),
  })
  const master = as({ 'x-parse-master-key': 'master' })
  async function signUp(username) {
    const { objectId, sessionToken } = await host.call(as(), 'users', {
      body: { username, password: 'bench' },
    })
    return { objectId, ...as({ 'x-parse-session-token': sessionToken }) }
  }
  const [member, owners] = [await signUp('member'), []]
  while (owners.length < 16) owners.push(await signUp(`owner${owners.length}`))
  const users = {
    __op: 'AddRelation',
    objects: [{ __type: 'Pointer', className: '_User', objectId: member.objectId }],
  }
  await host.call(master, 'roles', { body: { name: 'team', ACL: { '*': { read: true } }, users } })
  for (const className of ['Note', 'Draft']) {
    await host.call(master, 'schemas', {
      body: { className, fields: { text: { type: 'String' } } },
    })
    await runSql(
      url.href,
      `create index on "${className}" using gin (_rperm); create index on "${className}" ("createdAt")`,
    )
  }

  async function create(owner, className = 'Draft') {
    const ACL = { [owner.objectId]: { read: true, write: true }, 'role:team': { read: true } }
    const { objectId } = await host.call(owner, `classes/${className}`, {
      body: { text: TEXT, ACL },
    })
    assert.ok(objectId)
    return objectId
  }
  const gets = []
  while (gets.length < records)
    gets.push(
      host.repeatable(
        ({ text }) => assert.equal(text, TEXT),
        member,
        `classes/Note/${await create(owners[0], 'Note')}`,
      ),
    )
  await runSql(url.href, 'analyze')
  let turn = 0
  return {
    version: JSON.parse(readFileSync(MANIFEST)).version,
    get: () => gets[turn++ % records](),
    list: host.repeatable(
      ({ results }) => assert.equal(results.length, 50),
      member,
      'classes/Note',
      { params: { limit: 50, order: '-createdAt' } },
    ),
    create: () => create(owners[0]),
    spread: () => create(owners[turn++ % owners.length]),
  }
}
