// The promises to users, checked against the releases themselves.
import 'fake-indexeddb/auto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as client from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import { readSettings } from '../../src/server/settings.js'
import {
  bytesOf,
  inMs,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  textOf,
  sleep,
  useNetwork,
} from '../support/helpers.js'
import { History, ManualReplica } from '../support/history.js'
import { Traveller, arriveAt, exportOf } from '../support/moving.js'
import { ROOT, cli } from '../support/process.js'
import { FIRST, SECOND, loadRelease } from '../support/released.js'
import { follow } from '../support/replicas.js'

const [first, second] = [await loadRelease(FIRST), await loadRelease(SECOND)]
const {
  load: fromRelease,
  cli: releasedCli,
  serve: runRelease,
  withClient: withReleasedClient,
} = first ?? {}
const { hosts } = await useNetwork({
  hosts: first
    ? { current: {}, first: { pear: false }, second: { pear: false }, third: { pear: false } }
    : {},
})

// What the release does not have.
const withoutRoles = (items) =>
  items.map((item) => ({
    ...item,
    role: undefined,
    createdBy: undefined,
    updatedBy: undefined,
    receivedAt: undefined,
  }))

async function everything({ did, pear }, collection) {
  const lists = [pear.records({ collection, subjects: [did] }), pear.permissions(), pear.cliques()]
  return [
    ...(await Promise.all(lists.map((list) => Array.fromAsync(list).then(withoutRoles)))),
    (await pear.describeRepo()).usage,
  ]
}

async function furnish(owner, reader) {
  const collection = newCollection()
  const blob = await owner.pear.uploadBlob(bytesOf('photo'))
  const clique = await owner.pear.createClique({ name: 'Family', members: [reader.did] })
  const { uri } = await owner.pear.putRecord({
    collection,
    rkey: 'a',
    record: { blob },
    grantees: [clique],
  })
  await owner.pear.putRecord({
    collection,
    rkey: 'b',
    record: { text: 'a\0b 🍐' },
    grantees: [reader.did],
  })
  await owner.pear.addPermission({
    collection,
    rkey: 'c',
    grantees: [reader.did],
    effect: 'deny',
    expiresAt: inMs(9e8),
  })
  return { collection, uri, clique, cid: blob.ref.$link }
}

describe.each([first, second].filter(Boolean))('against $commit', (release) => {
  test('its exports, methods, commands, settings and lexicons are all still there', async () => {
    const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
    const { exports, bin } = manifestOf(release.folder)
    expect(manifestOf(ROOT)).toMatchObject({
      bin,
      exports: Object.fromEntries(Object.keys(exports).map((name) => [name, expect.anything()])),
    })
    const old = await release.load('client/index.js')
    const includesAll = (now, then) => expect(now).toEqual(expect.arrayContaining(then))
    includesAll(Object.keys(client), Object.keys(old))
    includesAll(Object.keys(await import('pear-pds')), Object.keys(await release.load('index.js')))
    includesAll(
      Object.keys(await import('pear-pds/testing')),
      Object.keys(await release.load('testing/index.js')),
    )
    for (const name of Object.getOwnPropertyNames(old.PearClient.prototype))
      expect(name in client.PearClient.prototype, name).toBe(true)
    // A field of an app's subclass could collide with one.
    expect(Object.keys(new client.PearClient({}))).toEqual([])
    expect(Object.assign(new client.PearClient({}), { status: 'mine' }).status).toBe('mine')
    const commands = ({ stdout }) => stdout.match(/^ {2}(db )?\w+|--\w[\w-]*/gm)
    includesAll(commands(await cli(['--help'])), commands(await release.cli(['--help'])))

    const request = {
      collections: ['com.example.note'],
      uploads: ['image/*'],
      abilities:
        'read sync readBlobs describe create update delete batch share cliques inbox audit export import'.split(
          ' ',
        ),
    }
    expect(client.scopeFor(request)).toBe(old.scopeFor(request))
    const names = readFileSync(join(release.folder, 'docs/settings.md'), 'utf8').match(
      /(?<=^\| `)PEAR_\w+/gm,
    )
    const env = {
      ...Object.fromEntries(names.map((name) => [name, '1'])),
      PEAR_DATABASE_URL: 'postgres://localhost/a',
      PEAR_DATABASE_SCHEMA: 'a',
      PEAR_ENCRYPTION_KEY: 'ab'.repeat(32),
      PEAR_ENCRYPTION_OLD_KEY: 'cd'.repeat(32),
      PEAR_BLOB_TYPES: 'image/*',
    }
    expect(readSettings({}, env)).toMatchObject(
      (
        await release.load(release.commit === FIRST ? 'settings.js' : 'server/settings.js')
      ).readSettings({}, env),
    )

    // Each field keeps its type, and no input has become required.
    const fieldsOf = (node, path) => [
      ...(typeof node.type === 'string' ? [`${path}: ${node.type}`] : []),
      ...(/input|parameters/.test(path) && node.properties
        ? [`${path} needs ${node.required ?? ''}`]
        : []),
      ...Object.entries(node).flatMap(([key, child]) =>
        typeof child === 'object' ? fieldsOf(child, `${path}.${key}`) : [],
      ),
    ]
    includesAll(
      ...[client, old].map(({ lexicons }) =>
        lexicons.flatMap(({ id, defs }) => fieldsOf(defs, id)),
      ),
    )
  })
})

describe.skipIf(!first)('against the first release', () => {
  test('its store, cursors, links, backup and IndexedDB open whole', async () => {
    const host = hosts.first
    const { upgrade } = await runRelease(host)
    const [alice, bob] = [
      await withReleasedClient(await newAccount(host)),
      await withReleasedClient(await newAccount(host)),
    ]
    const { collection, cid, uri, clique } = await furnish(alice, bob)
    const replica = new ManualReplica(bob, { collection })
    await replica.catchUp()
    const { cursor } = await alice.pear.listRecords({ collection, limit: 1 })
    const { url } = await bob.pear.getBlobUrl(alice.did, cid)
    const { indexedDbStore } = await fromRelease('client/index.js')
    const saved = bob.pear.replica(collection, { store: indexedDbStore('released') })
    await saved.sync()
    saved.stop()
    const before = [
      await everything(alice, collection),
      await Array.fromAsync(alice.pear.accessLog()),
    ]
    const backup = join(host.directory, '..', 'released-backup')
    expect((await releasedCli(['backup', backup], host.env)).code).toBe(0)

    await upgrade()
    expect([
      await everything(alice, collection),
      await Array.fromAsync(alice.pear.accessLog()),
    ]).toEqual(before)
    const migrated = new client.PearClient(bob.agent)
    expect(await migrated.getRecord(uri)).toMatchObject({ role: 'reader', createdBy: alice.did })
    expect((await migrated.getClique(clique)).members).toEqual(
      expect.arrayContaining([
        { did: alice.did, role: 'manager' },
        { did: bob.did, role: 'reader' },
      ]),
    )
    expect(await outcome(migrated.deleteRecord(uri))).toBe('Forbidden')
    expect(await listed(alice, collection, { cursor })).toEqual(['a'])
    expect(await (await fetch(url)).text()).toBe('photo')
    await alice.pear.removePermission({ collection, grantees: [bob.did] })
    expect(await replica.catchUp()).toEqual(['remove b'])

    await host.stop()
    const offline = new client.PearClient(bob.agent).replica(collection, {
      store: client.indexedDbStore('released'),
    })
    onTestFinished(() => offline.stop())
    await expect.poll(() => offline.list()).toMatchObject(saved.list())
    expect((await cli(['db', 'restore', backup], host.env)).stdout).toContain('1 revocations')
    await host.start()
    expect([await listed(alice, collection), await listed(bob, collection)]).toEqual([
      ['b', 'a'],
      ['a'],
    ])
    expect((await cli(['doctor'], host.env)).code).toBe(0)
  })

  test('its host and its client share with the current ones, in both directions', async () => {
    await runRelease(hosts.second)
    const everyone = [
      await newAccount(hosts.second),
      await withReleasedClient(await newAccount(hosts.current)),
      await withReleasedClient(await newAccount(hosts.second)),
      await newAccount(hosts.current),
    ]
    const [onOld, onNew] = everyone
    for (const [owner, reader] of [
      [onOld, onNew],
      [onNew, onOld],
    ]) {
      const { collection, clique, cid } = await furnish(owner, reader)
      const replica = reader.pear.replica(collection)
      onTestFinished(() => replica.stop())
      await expect.poll(() => replica.list()).toHaveLength(2)
      expect(await textOf(reader.pear.getBlob(owner.did, cid))).toBe('photo')
      await owner.pear.removeMembers(clique, [reader.did])
      await expect.poll(() => replica.list()).toHaveLength(1)
    }
    // Each owner shares with a clique that the other host keeps, and so must hear of its changes.
    for (const [owner, keeper, member] of [
      [onOld, onNew, everyone[3]],
      [onNew, onOld, everyone[2]],
    ]) {
      const collection = newCollection()
      const clique = await keeper.pear.createClique({ members: [owner.did] })
      await owner.pear.createRecord({ collection, record: {}, grantees: [clique] })
      const replica = await follow(member, collection, { subjects: [owner.did] })
      await keeper.pear.addMembers(clique, [member.did])
      await expect.poll(() => replica.list()).toHaveLength(1)
      await keeper.pear.removeMembers(clique, [member.did])
      await expect.poll(() => replica.list()).toHaveLength(0)
    }
    const old = await furnish(onOld, onNew)
    const tooNew = [
      onOld.pear.addMembers(old.clique, [onNew.did], 'writer'),
      onOld.pear.createClique({ collections: [old.collection] }),
      new client.PearClient(onNew.agent).patchRecord(old.uri, {}),
      new client.PearClient(onNew.agent).uploadBlob(bytesOf('a'), 'a/b', { repo: onOld.did }),
    ]
    expect(await Promise.all(tooNew.map(outcome))).toEqual(tooNew.map(() => 'HostTooOld'))

    const history = new History(41, [onOld, onNew], everyone)
    // The release has no clock to advance.
    Object.assign(history, { letPass: sleep, expiresInMs: 1500 })
    // The release lets a save replace a grant, which the model no longer does.
    const put = history.put.bind(history)
    history.put = (owner) => put(owner, owner !== onOld)
    const subjects = [onOld.did, onNew.did]
    const replicas = everyone.map(
      (reader) => new ManualReplica(reader, { collection: history.collection, subjects }),
    )
    for (let step = 1; step <= 60; step++) {
      await history.step()
      if (step % 20 === 0) for (const replica of replicas) await replica.expectToMatch(history)
    }
    for (const reader of everyone) await history.expectReadsAgree(reader)
  })

  test('exports go both ways, its own merge as before, and an untraced move brings no grant back', async () => {
    const reader = await newAccount(hosts.current)
    const { upgrade } = await runRelease(hosts.third)
    const owner = await newAccount(hosts.third)
    const { collection, uri, clique } = await furnish(owner, reader)
    const before = await everything(owner, collection)
    const trip = new Traveller(owner)
    const migrateWith = (command) => async (from, to) => {
      const env = { PDS_PASSWORD: from.password, NEW_PDS_PASSWORD: to.password }
      return command(
        ['migrate', '--from', from.host.url, '--to', to.host.url, '--account', from.did],
        env,
      )
    }
    const [atOld, atNew] = [await trip.at(hosts.third), await trip.at(hosts.current)]
    const car = await exportOf(owner)
    expect(await migrateWith(cli)(atOld, atNew)).toMatchObject({
      code: 0,
      output: expect.stringContaining('this only adds'),
    })
    await trip.moveTo(hosts.current, async () => {})
    await owner.pear.deleteRecord({ collection, rkey: 'b' })
    await owner.pear.importRepo(car)
    expect(await everything(owner, collection)).toEqual(before)

    const other = await newAccount(hosts.current)
    const theirs = await furnish(other, reader)
    await other.pear.createInvite(theirs.clique)
    await other.pear.createClique({ members: [theirs.clique] })
    const arrived = await arriveAt(hosts.third, other)
    expect((await migrateWith(releasedCli)(other, arrived)).code).toBe(0)
    expect(await everything(arrived, theirs.collection)).toEqual(
      await everything(other, theirs.collection),
    )

    await upgrade()
    await owner.pear.removeMembers(clique, [reader.did])
    await owner.pear.removePermission({ collection, grantees: [reader.did] })
    await trip.moveTo(hosts.third)
    await expect.poll(() => reads(reader, uri)).toBe('Forbidden')
    expect(await outcome(reader.pear.getRecord(uri.replace(/a$/, 'b')))).toBe('Forbidden')
    expect(await listed(owner, collection)).toEqual(['b', 'a'])
  })
})
