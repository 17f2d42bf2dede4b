import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import pg from 'pg'
import { WebSocket } from 'ws'
import { freePort } from '../dist/src/testing/ports.js'
import { LeanHost } from './lean-host.mjs'
import { installPeer } from './peers.mjs'
import { TEXT } from './rig.mjs'

class Parse extends LeanHost {
  pathOf = (method) => `/parse/${method}`
}

async function runSql(url, text) {
  const client = await new pg.Client(url).connect()
  await client.query(text).finally(() => client.end())
}

/** The same work as Pear's: one owner's records, which a role may read. Its caches of sessions and roles stay on. */
export async function startParse(rig, databaseUrl, records) {
  const { home, version } = installPeer('parse', ['parse-server@9', 'graphql@16'])
  const url = Object.assign(new URL(databaseUrl), { pathname: `/parse_${Date.now()}` })
  await runSql(databaseUrl, `create database ${url.pathname.slice(1)}`)
  const host = Object.assign(new Parse(), { port: await freePort() })
  const env = {
    ...process.env,
    NODE_ENV: 'production',
    PARSE_HOME: home,
    PARSE_DATABASE: url.href,
    PARSE_PORT: host.port,
  }
  host.child = fork(join(import.meta.dirname, 'parse-server.mjs'), {
    env,
    execArgv: [],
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
    return { objectId, sessionToken, ...as({ 'x-parse-session-token': sessionToken }) }
  }
  const [member, owner] = [await signUp('member'), await signUp('owner')]
  const users = {
    __op: 'AddRelation',
    objects: [{ __type: 'Pointer', className: '_User', objectId: member.objectId }],
  }
  await host.call(master, 'roles', { body: { name: 'team', ACL: { '*': { read: true } }, users } })
  for (const className of ['Note', 'Message']) {
    const fields = { text: { type: 'String' }, group: { type: 'String' } }
    await host.call(master, 'schemas', { body: { className, fields } })
    await runSql(
      url.href,
      `create index on "${className}" using gin (_rperm); create index on "${className}" ("createdAt")`,
    )
  }

  const ids = []
  const ACL = { [owner.objectId]: { read: true, write: true }, 'role:team': { read: true } }
  const create = async () =>
    (await host.call(owner, 'classes/Note', { body: { text: TEXT, ACL } })).objectId
  while (ids.length < records) ids.push(...(await Promise.all(Array.from({ length: 20 }, create))))
  await runSql(url.href, 'analyze')
  const gets = ids
    .slice(0, 200)
    .map((id) =>
      host.repeatable(({ text }) => assert.equal(text, TEXT), member, `classes/Note/${id}`),
    )
  let turn = 0

  /** As an app would, with `fetch`. */
  async function call(who, path, body) {
    const headers = { ...who.headersFor(), 'content-type': 'application/json' }
    const init = { headers, ...(body && { method: 'POST', body: JSON.stringify(body) }) }
    const response = await fetch(`http://127.0.0.1:${host.port}/parse/${path}`, init)
    assert.ok(response.ok)
    return response.json()
  }

  return {
    version,
    get: () => gets[turn++ % gets.length](),

    async readAll() {
      const all = []
      for (let page; page?.length !== 0 && all.length < records; all.push(...page)) {
        const where = JSON.stringify({ objectId: { $gt: all.at(-1)?.objectId ?? '0' } })
        page = (
          await call(
            member,
            `classes/Note?${new URLSearchParams({ limit: 1000, order: 'objectId', where })}`,
          )
        ).results
      }
      assert.equal(all.length, records)
    },

    /** Someone who follows a group with LiveQuery. Its objects have no ACL, so Parse checks nothing for them. */
    async join(group, onHeard) {
      const ws = new WebSocket(`ws://127.0.0.1:${host.port}`).on('error', () => {})
      const ask = (message) => (ws.send(JSON.stringify(message)), once(ws, 'message'))
      await once(ws, 'open')
      await ask({ op: 'connect', applicationId: 'bench', sessionToken: member.sessionToken })
      await ask({
        op: 'subscribe',
        requestId: 1,
        query: { className: 'Message', where: { group } },
      })
      ws.on('message', (bytes) => onHeard(JSON.parse(bytes).object.text))
      return {
        write: (text) => call(owner, 'classes/Message', { text, group }),
        stop: () => ws.terminate(),
      }
    },
  }
}
