// An upgrade from each release, and the way back, as docs/install.md gives them.
import { join } from 'node:path'
import { PearClient } from 'pear-pds/client'
import { expect, test } from 'vitest'
import { FORMAT } from '../../src/server/store/migrations.js'
import {
  admin,
  bytesOf,
  http,
  isPostgres,
  listed,
  newAccount,
  newCollection,
  textOf,
  useNetwork,
} from '../support/helpers.js'
import { exportOf } from '../support/moving.js'
import { cli } from '../support/process.js'
import { FIRST, SECOND, loadRelease } from '../support/released.js'
import { formatOf, runSql, shapeOf } from '../support/store.js'

const KEY = 'ab'.repeat(32)
const releases = [
  { release: await loadRelease(FIRST), name: 'first', format: 2, key: '' },
  { release: await loadRelease(SECOND), name: 'second', format: 10, key: KEY },
].filter(({ release }) => release)
const { hosts } = await useNetwork({
  hosts: Object.fromEntries(
    releases.flatMap(({ name }) =>
      ['checks', 'back', 'copy'].map((use) => [name + use, { pear: false }]),
    ),
  ),
})
const failure = (reason) => ({ code: 1, output: expect.stringMatching(reason) })
const backupOf = (host) => `${host.directory}-backup`

async function share(owner, reader) {
  const collection = newCollection()
  const blob = await owner.pear.uploadBlob(bytesOf('photo'))
  const clique = await owner.pear.createClique({ name: 'Family', members: [reader.did] })
  const put = (rkey, grantee) =>
    owner.pear.putRecord({ collection, rkey, record: { blob }, grantees: [grantee] })
  for (const rkey of ['kept', 'revoked', 'denied', 'hidden']) await put(rkey, reader.did)
  await put('left', clique)
  return { collection, clique, cid: blob.ref.$link }
}

test.each(releases)(
  'beside the $name release, no command migrates the store but db migrate',
  async ({ release, name, format, key }) => {
    const host = hosts[`${name}checks`]
    const env = { ...host.env, PEAR_ENCRYPTION_KEY: key }
    const server = await release.serve(host, env)
    const [alice, bob] = [await newAccount(host), await newAccount(host)]
    const { collection } = await share(alice, bob)
    const before = await shapeOf(host)

    expect(await cli(['doctor'], env)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`warning: the store has format ${format}`),
    })
    for (const args of [['backup', backupOf(host)], ['usage']])
      expect(await cli(args, env)).toMatchObject({ code: 0 })
    for (const args of [['db', 'scrub'], ['encrypt'], ['rotate-key']])
      expect(await cli(args, env)).toMatchObject(failure(/pear-pds db migrate/))
    for (const args of [
      ['db', 'migrate'],
      ['db', 'restore', backupOf(host)],
    ])
      expect(await cli(args, env)).toMatchObject(failure(/Stop the PDS/))
    expect(await shapeOf(host)).toEqual(before)

    await server.stop()
    // The first release has no command for it: its backups are put in place by hand.
    const restore = name === 'first' ? cli : release.cli
    expect(await restore(['db', 'restore', backupOf(host)], env)).toMatchObject({ code: 0 })
    expect(
      await release.cli(['doctor'], {
        ...env,
        PEAR_DATABASE_URL: '',
        PEAR_DB_LOCATION: join(backupOf(host), 'pear.sqlite'),
      }),
    ).toMatchObject({ code: 0 })
    expect((await cli(['db', 'migrate'], env)).stdout).toBe(
      `Migrated from format ${format} to ${FORMAT}\n`,
    )
    await server.upgrade({ encryptionKey: key || undefined })
    expect(await listed(bob, collection)).toHaveLength(5)
  },
)

test.each(releases)(
  'after a rollback the $name release serves again, and nobody regains access',
  async ({ release, name, format, key }) => {
    const host = hosts[`${name}back`]
    const server = await release.serve(host, { PEAR_ENCRYPTION_KEY: key })
    const [alice, bob] = [await newAccount(host), await newAccount(host)]
    const { collection, clique, cid } = await share(alice, bob)
    const backup = await release.cli(['backup', backupOf(host)], {
      ...host.env,
      PEAR_ENCRYPTION_KEY: key,
    })
    expect(backup).toMatchObject({ code: 0 })

    await server.upgrade({ encryptionKey: KEY })
    alice.pear = new PearClient(alice.agent)
    await alice.pear.removeMembers(clique, [bob.did])
    await alice.pear.removePermission({ collection, rkey: 'revoked', grantees: [bob.did] })
    const inner = await alice.pear.createClique({ members: [bob.did] })
    const outer = await alice.pear.createClique({ name: 'Kept out', members: [inner] })
    await alice.pear.addPermission({
      collection,
      rkey: 'denied',
      grantees: [outer],
      effect: 'deny',
    })
    await alice.pear.createInvite(clique)
    await alice.pear.putRecord({ collection, rkey: 'later', record: {} })
    await http(host, admin(host), 'operator.setRecordTakedown', {
      body: { uri: `habitat://${alice.did}/${collection}/hidden`, applied: true },
    })
    const car = await exportOf(alice)
    await host.stop()

    const { code, stdout } = await cli(['db', 'restore', backupOf(host)], {
      ...host.env,
      PEAR_ENCRYPTION_KEY: KEY,
    })
    expect({ code, format: await formatOf(host) }).toEqual({ code: 0, format })
    expect(stdout).toContain('3 revocations and 1 takedowns')
    expect(/no place for.*nesting, invite/.test(stdout)).toBe(format === 2)
    expect(stdout).not.toContain('member.role')

    const again = await release.serve(host, { PEAR_ENCRYPTION_KEY: key })
    const [oldAlice, oldBob] = [await release.withClient(alice), await release.withClient(bob)]
    expect(await listed(oldBob, collection)).toEqual(['kept'])
    expect(await listed(oldAlice, collection)).toEqual(['revoked', 'left', 'kept', 'denied'])
    expect(await textOf(oldBob.pear.getBlob(alice.did, cid))).toBe('photo')
    expect(await Array.fromAsync(oldAlice.pear.cliques())).toContainEqual(
      expect.objectContaining({ name: 'Kept out' }),
    )
    const grantees = [await oldAlice.pear.createClique({ members: [bob.did] })]
    await oldAlice.pear.putRecord({ collection, rkey: 'meanwhile', record: {}, grantees })

    // Neither what the rollback lost nor what came after it is taken for what its owner deleted.
    await again.upgrade({ encryptionKey: KEY })
    await alice.pear.putRecord({ collection, rkey: 'since', record: {} })
    await alice.pear.importRepo(car, { keepDeleted: true })
    expect(await listed(alice, collection)).toEqual(
      expect.arrayContaining(['later', 'meanwhile', 'since']),
    )
    expect(await listed(bob, collection)).toEqual(['meanwhile', 'kept'])
  },
)

test.runIf(isPostgres).each(releases)(
  "db copy leaves both stores in the $name release's format",
  async ({ release, name, format, key }) => {
    const host = hosts[`${name}copy`]
    const env = { ...host.env, PEAR_ENCRYPTION_KEY: key }
    const onSqlite = { ...env, PEAR_DATABASE_URL: '' }
    const server = await release.serve(host, onSqlite)
    const [alice, bob] = [await newAccount(host), await newAccount(host)]
    const { collection } = await share(alice, bob)
    await server.stop()
    expect(await cli(['db', 'copy'], env)).toMatchObject({ code: 0 })
    expect(await formatOf(host)).toBe(format)
    expect((await cli(['doctor'], onSqlite)).stdout).toContain(`has format ${format}`)
    await server.upgrade({ encryptionKey: key || undefined })
    expect(await listed(bob, collection)).toHaveLength(5)
    expect(await runSql(host, 'select rkey from record')).toHaveLength(5)
  },
)
