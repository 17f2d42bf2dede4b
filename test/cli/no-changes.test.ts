// What a command leaves alone. test/released/rollback.test.ts has the stores of earlier releases.
import { randomBytes } from 'node:crypto'
import { existsSync, watch } from 'node:fs'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { expect, onTestFinished, test, vi } from 'vitest'
import { isPostgres, newAccount, newCollection, useNetwork } from '../support/helpers.js'
import { cli } from '../support/process.js'
import { formatOf, runSql } from '../support/store.js'

const { hosts } = await useNetwork({
  hosts: {
    stock: { pear: false },
    older: {},
    big: {},
    keyed: { pear: { encryptionKey: 'ab'.repeat(32) } },
  },
})
const failure = (reason) => ({ code: 1, output: expect.stringMatching(reason) })

test('no command makes a store by looking for it', async () => {
  const host = hosts.stock
  const commands = ['doctor', `backup ${host.directory}-backup`, 'db scrub', 'db migrate']
  for (const command of [...commands, 'encrypt', 'rotate-key', 'forget-key'])
    expect(await cli(command.split(' '), host.env)).toMatchObject(failure(/There is no store/))
  const schema = `select 1 from pg_namespace where nspname = '${host.env.PEAR_DATABASE_SCHEMA}'`
  expect(existsSync(join(host.directory, 'pear.sqlite'))).toBe(false)
  expect(isPostgres ? await runSql(host, schema) : []).toEqual([])
})

test("doctor does not migrate the PDS's own database", async () => {
  const host = hosts.older
  const db = new Sqlite(join(host.directory, 'account.sqlite'))
  onTestFinished(() => db.close())
  db.exec('delete from kysely_migration where name = (select max(name) from kysely_migration)')
  expect(await cli(['doctor'], host.env)).toMatchObject(failure(/from an earlier @atproto\/pds/))
})

test('a host that lacks the key does not migrate the store', async () => {
  const host = hosts.keyed
  await (await newAccount(host)).pear.createClique()
  await host.stop()
  await runSql(host, "update meta set value = '10' where name = 'version'")
  vi.spyOn(console, 'error').mockImplementation(() => {})
  host.options.pear = {}
  await host.start()
  expect({ failure: host.pear.failure.message, format: await formatOf(host) }).toEqual({
    failure: expect.stringContaining('PEAR_ENCRYPTION_KEY'),
    format: 10,
  })
})

test.skipIf(isPostgres)('a rewrite keeps its temporary copy in the data folder', async () => {
  const host = hosts.big
  const [owner, collection] = [await newAccount(host), newCollection()]
  // More than SQLite's cache holds, or it would need no file.
  for (let i = 0; i < 25; i++)
    await owner.pear.createRecord({
      collection,
      record: { a: randomBytes(450_000).toString('hex') },
    })
  const names = []
  const watcher = watch(host.directory, (_, name) => names.push(name))
  onTestFinished(() => watcher.close())
  expect((await cli(['db', 'scrub'], host.env)).code).toBe(0)
  await expect.poll(() => names.join()).toContain('etilqs_')
})
