import { sql } from 'kysely'
import { startNetwork } from 'pear-pds/testing'
import pg from 'pg'
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { TIMEOUTS } from '../../src/server/store/postgres/connections.js'
import { PostgresDatabase } from '../../src/server/store/postgres/database.js'
import { PostgresSignals } from '../../src/server/store/postgres/signals.js'
import { migrate } from '../../src/server/store/migrations.js'
import { statement } from '../../src/server/store/sql/statement.js'
import { docBlock } from '../support/docs.js'
import { get, listed, outcome, post } from '../support/helpers.js'
import { startPgBouncer, startPostgres } from '../support/postgres.mjs'

const postgres = await startPostgres({ offersTls: true })
afterAll(() => postgres.close())

const collection = 'com.example.note'
const put = (who, rkey) => outcome(who.pear.putRecord({ collection, rkey, record: {} }))
const raw = (text) => statement(() => sql.raw(text))
const OUTAGE = { statusCode: 503, error: 'StoreUnavailable' }

let schemas = 0
const newSchema = () => `hosted_${schemas++}`

async function closedLater(starting) {
  const started = await starting
  onTestFinished(() => started.close())
  return started
}

const open = ({ url = postgres.url, schema = newSchema(), connections, ...timeouts } = {}) =>
  closedLater(PostgresDatabase.open(url, schema, connections, { ...TIMEOUTS, ...timeouts }))

const whyNot = (url) =>
  open({ url }).then(
    () => 'It opened',
    (error) => (error.cause ?? error).message,
  )

async function clientOf({ url }) {
  const client = await new pg.Client(url).on('error', () => {}).connect()
  onTestFinished(() => client.end())
  return client
}

const rowsOf = async (server, text) => (await (await clientOf(server)).query(text)).rows

async function hostOn(databaseUrl) {
  const { hosts, accounts } = await closedLater(
    startNetwork({ hosts: { main: { accounts: ['alice', 'bob'], pear: { databaseUrl } } } }),
  )
  return { host: hosts.main, ...accounts }
}

/** Takes a lock and then sends nothing more, as a process does whose machine has died. */
async function fallSilent(db, lock, options?) {
  const [locked, woken] = [Promise.withResolvers(), Promise.withResolvers()]
  const ended = db.write(async (tx) => {
    await lock(tx)
    locked.resolve(await tx.first(raw('select 1'), {}))
    await woken.promise
  }, options)
  ended.catch(() => {})
  onTestFinished(() => woken.resolve())
  await locked.promise
  return () => (woken.resolve(), ended)
}

describe('behind PgBouncer', () => {
  const bouncer = (settings, port?) => closedLater(startPgBouncer(postgres, settings, port))

  /** Leaves the pooler with this many idle connections to the server. */
  async function warm(pooler, count) {
    const clients = await Promise.all(Array.from({ length: count }, () => clientOf(pooler)))
    const ask = () =>
      Promise.all(
        clients.map((client) => client.query('select pg_backend_pid() as pid, pg_sleep(0.05)')),
      )
    await expect
      .poll(async () => new Set((await ask()).map(({ rows }) => rows[0].pid)).size)
      .toBe(count)
  }

  test('in session mode, two hosts each keep their own data', async () => {
    const keepalives = { tcp_keepidle: 10, tcp_keepintvl: 5, tcp_keepcnt: 4 }
    const pear = { databaseUrl: (await bouncer({ pool_mode: 'session', ...keepalives })).url }
    const { accounts } = await closedLater(
      startNetwork({
        hosts: { one: { accounts: ['alice'], pear }, two: { accounts: ['bob'], pear } },
      }),
    )
    const people = Object.values(accounts)
    await Promise.all(people.flatMap((who) => [...'abcdefgh'].map((rkey) => put(who, rkey))))
    for (const who of people) {
      const owners = `select owner from ${who.host.env.PEAR_DATABASE_SCHEMA}.record`
      expect(await rowsOf(postgres, owners)).toEqual(Array(8).fill({ owner: who.did }))
    }
  })

  test('in session mode, a signal reaches another process', async () => {
    const where = { url: (await bouncer({ pool_mode: 'session' })).url, schema: newSchema() }
    const [one, other] = [await open(where), await open(where)]
    const heard = vi.spyOn(other.signals, 'publish')
    await one.write(async (tx) => tx.signal('news'))
    await expect.poll(() => heard).toHaveBeenCalledOnce()
  })

  test('in session mode, a pool with no room is named', async () => {
    const { url } = await bouncer({ pool_mode: 'session', default_pool_size: 1 })
    expect(await whyNot(url)).toContain('must have room')
  })

  describe.each(['transaction', 'statement'])('in %s mode', (pool_mode) => {
    test.each([
      [0, 0],
      [1, 0],
      [1, 1],
      [2, 1],
      [3, 0],
      [3, 1],
    ])('the store is refused, with %i idle connections and rotation %i', async (idle, rotation) => {
      const pooler = await bouncer({
        pool_mode,
        server_round_robin: rotation,
        default_pool_size: idle || 20,
      })
      await warm(pooler, idle)
      expect(await whyNot(pooler.url)).toContain('Use session mode')
    })

    test("a refusal leaves nothing on the pooler's connection", async () => {
      const pooler = await bouncer({ pool_mode, default_pool_size: 1 })
      const state = `select pg_backend_pid() as pid,
        array(select name from pg_settings where source = 'session') as settings,
        array(select name from pg_prepared_statements) as prepared,
        array(select pg_listening_channels()) as channels,
        array(select objid from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as locks`
      const before = await rowsOf(pooler, state)
      await whyNot(pooler.url)
      await PostgresSignals.hasListeners(pooler.url, newSchema()).catch(() => {})
      expect(await rowsOf(pooler, state)).toEqual(before)
    })
  })

  test('in transaction mode, a host says why Pear does not start, and its PDS runs', async () => {
    const { host, alice } = await hostOn(postgres.url)
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {})
    await host.stop()
    host.options.pear = { databaseUrl: (await bouncer({ pool_mode: 'transaction' })).url }
    await host.start()
    expect(logged).toHaveBeenCalledWith(expect.stringContaining('Use session mode'))
    expect(await put(alice, 'a')).toBe('PearUnavailable')
    expect((await get(alice, 'com.atproto.server.getSession')).status).toBe(200)
  })

  test('a pooler that comes back in transaction mode is refused', async () => {
    const first = await bouncer({ pool_mode: 'session' })
    const db = await open({ url: first.url })
    await first.close()
    await bouncer({ pool_mode: 'transaction' }, first.port)
    await expect(db.first(raw('select 1'), {})).rejects.toMatchObject({
      ...OUTAGE,
      cause: { message: expect.stringContaining('Use session mode') },
    })
  })
})

test("a write stays in its schema, even if the session's has been changed", async () => {
  const schema = newSchema()
  const db = await open({ schema })
  await db.write((tx) => tx.run(raw('set search_path = public'), {}))
  expect(await db.write((tx) => tx.first(raw('select current_schema() as schema'), {}))).toEqual({
    schema,
  })
})

describe('a process that falls silent', () => {
  test('loses the lock that it took, and cannot commit', async () => {
    const where = { schema: newSchema(), lockWait: 5000 }
    const wake = await fallSilent(await open({ ...where, holder: 300 }), (tx) => tx.lock('owner'))
    await (await open(where)).write((tx) => tx.lock('owner'))
    await expect(wake()).rejects.toMatchObject(OUTAGE)
  })

  test("delays its owner's write, which then succeeds, under the real limits", async () => {
    const { host, alice } = await hostOn(postgres.url)
    await fallSilent(await open({ schema: host.env.PEAR_DATABASE_SCHEMA }), (tx) =>
      tx.lock(alice.did),
    )
    expect(await put(alice, 'a')).toBe('ok')
  })

  test('is probed by the server on each kind of connection', async () => {
    const db = await open()
    const show = raw(`select current_setting('tcp_keepalives_idle') as idle`)
    const answers = [await db.first(show, {}), await db.write((tx) => tx.first(show, {}))]
    expect(answers).toEqual([{ idle: '10' }, { idle: '10' }])
  })
})

describe("the server's limits", () => {
  const waiting = async () =>
    (await rowsOf(postgres, 'select from pg_locks where not granted')).length
  const nap = raw('select pg_sleep(1.5)')
  const TIGHT = { holder: 500, lockWait: 500, statement: 500 }

  test('end a wait for a lock, and leave no backend waiting', async () => {
    const db = await open({ lockWait: 500, statement: 3000 })
    await fallSilent(db, (tx) => tx.lock('owner'))
    await expect(db.write((tx) => tx.lock('owner'))).rejects.toMatchObject({
      ...OUTAGE,
      cause: { message: expect.stringContaining('lock timeout') },
    })
    expect(await waiting()).toBe(0)
  })

  test('end a long statement', async () => {
    await expect((await open(TIGHT)).first(nap, {})).rejects.toMatchObject(OUTAGE)
  })

  test('reach a caller as a 503, for that owner only and with nothing written', async () => {
    const { host, alice, bob } = await hostOn(postgres.url)
    const db = await open({ schema: host.env.PEAR_DATABASE_SCHEMA })
    const wake = await fallSilent(db, (tx) => tx.lock(alice.did), { isSlow: true })
    const held = post(alice, 'repo.createRecord', { repo: alice.did, collection, record: {} })
    await expect.poll(waiting).toBe(1)
    expect(await put(bob, 'a')).toBe('ok')
    expect(await held).toMatchObject({ status: 503, error: 'StoreUnavailable' })
    await wake()
    expect(await listed(alice, collection)).toEqual([])
  })

  test('spare a migration that is slow, idle or kept waiting', async () => {
    const [db, other] = [await open(TIGHT), await clientOf(postgres)]
    async function migration(tx) {
      await tx.lock('schema')
      await tx.run(nap, {})
      await other.query('select pg_sleep(1.5)')
    }
    const both = [1, 2].map(() => outcome(db.write(migration, { isSlow: true })))
    expect(await Promise.all(both)).toEqual(['ok', 'ok'])
  })

  test.each(['snapshot', 'write'])(
    "spare a %s that waits for a disk, as in a backup or a copy, whatever the role's own limit",
    async (kind) => {
      const url = `${postgres.url}?idle_in_transaction_session_timeout=500`
      const [db, other] = [await open({ ...TIGHT, url }), await clientOf(postgres)]
      const copy = db[kind](async (tx) => {
        await tx.first(raw('select 1'), {})
        await other.query('select pg_sleep(1.5)')
      })
      expect(await outcome(copy)).toBe('ok')
    },
  )

  test('spare a scrub', async () => {
    const schema = newSchema()
    const [db, other] = [await open({ ...TIGHT, schema }), await clientOf(postgres)]
    await migrate(db)
    await other.query(`begin; lock table ${schema}.account`)
    const scrub = outcome(db.scrub(true))
    await expect.poll(waiting).toBe(1)
    await other.query('select pg_sleep(1.5); commit')
    expect(await scrub).toBe('ok')
  })
})

test.each([5, 6, 15])('a process that is allowed %i connections needs no more', async (limit) => {
  const role = `limited_${limit}`
  await rowsOf(
    postgres,
    `create role ${role} login connection limit ${limit}; grant create on database postgres to ${role}`,
  )
  const db = await open({ url: postgres.url.replace('pear@', `${role}@`), connections: limit })
  const nap = raw('select pg_sleep(0.05)')
  await Promise.all(
    Array.from({ length: 20 }, () => [db.first(nap, {}), db.write((tx) => tx.run(nap, {}))]).flat(),
  )
  expect(
    await rowsOf(postgres, `select from pg_stat_activity where usename = '${role}'`),
  ).toHaveLength(limit)
})

describe('a standby', () => {
  test('is refused at the start', async () => {
    const standby = await closedLater(startPostgres({ standbyOf: postgres }))
    expect(await whyNot(standby.url)).toContain('is a standby')
  })

  test("that takes the primary's address serves nothing until it is promoted", async () => {
    const primary = await closedLater(startPostgres())
    const { alice, bob } = await hostOn(primary.url)
    const { uri } = await alice.pear.createRecord({ collection, record: {}, grantees: [bob.did] })
    const standby = await closedLater(startPostgres({ standbyOf: primary }))
    await standby.crash()
    await primary.crash()
    await standby.start(primary.port)
    expect(await outcome(bob.pear.getRecord(uri))).toBe('StoreUnavailable')
    await standby.promote()
    expect(await outcome(bob.pear.getRecord(uri))).toBe('ok')
  })
})

describe('TLS', () => {
  const { search } = new URL(docBlock('postgresql.md', 'sh').trim().replace(/^\w+=/, ''))
  const documented = `postgres://pear@localhost:${postgres.port}/postgres${search}`

  test("the docs' URL encrypts each connection", async () => {
    const db = await open({
      url: `${documented}&sslrootcert=${postgres.certificate}&application_name=tls`,
    })
    const all = raw(
      `select ssl from pg_stat_ssl join pg_stat_activity using (pid) where application_name = 'tls'`,
    )
    expect(await db.all(all, {})).toEqual(Array(3).fill({ ssl: true }))
  })

  test("the docs' URL refuses a certificate that nobody trusted has signed", async () => {
    expect(await whyNot(documented)).toMatch(/self.signed certificate/)
  })

  test("the docs' URL refuses a certificate for another name", async () => {
    const url = `${postgres.url}${search}&sslrootcert=${postgres.certificate}`
    expect(await whyNot(url)).toContain('does not match')
  })

  test("the docs' URL does not fall back to plain text", async () => {
    const plain = await closedLater(startPostgres())
    expect(await whyNot(plain.url + search)).toContain('does not support SSL')
  })

  test('is not used unless the URL asks for it', async () => {
    const own = raw('select ssl from pg_stat_ssl where pid = pg_backend_pid()')
    expect(await (await open()).first(own, {})).toEqual({ ssl: false })
  })
})
