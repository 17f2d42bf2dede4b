// What the second release added: roles, versions, indexes, encryption and offline writes.
import 'fake-indexeddb/auto'
import { PearClient, fieldPath, indexedDbStore } from 'pear-pds/client'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  bytesOf,
  index,
  newAccount,
  newCollection,
  outcome,
  reads,
  sleep,
  textOf,
  useNetwork,
} from '../support/helpers.js'
import { ManualReplica } from '../support/history.js'
import { Traveller } from '../support/moving.js'
import { cli } from '../support/process.js'
import { SECOND, loadRelease, releaseSettles } from '../support/released.js'
import { follow } from '../support/replicas.js'
import { runSql } from '../support/store.js'

const KEY = 'ab'.repeat(32)
const release = await loadRelease(SECOND)
const stock = { pear: false }
const { hosts } = await useNetwork({
  hosts: release
    ? {
        current: {},
        store: stock,
        indexed: stock,
        sealed: stock,
        finder: stock,
        searcher: stock,
        peer: stock,
        device: stock,
      }
    : {},
})

async function furnish(owner, writer) {
  const collection = newCollection()
  await index(owner, collection, ['text'])
  await owner.pear.configureCollection({ collection, keepVersions: 5 })
  const clique = await owner.pear.createClique({ name: 'Family', collections: [collection] })
  await owner.pear.addMembers(clique, [writer.did], 'writer')
  await owner.pear.addMembers(clique, [await owner.pear.createClique({ name: 'Cousins' })])
  const invite = await owner.pear.createInvite(clique, { role: 'contributor' })
  const photo = await owner.pear.uploadBlob(bytesOf('photo'))
  const { uri } = await owner.pear.createRecord({
    collection,
    record: { text: 'ripe pears', count: 0, photo },
    grantees: [clique],
  })
  await writer.pear.patchRecord(uri, { increment: { count: 1 } })
  await writer.pear.createRecord({
    repo: owner.did,
    collection,
    record: { text: 'plums' },
    grantees: [clique],
  })
  return { collection, clique, invite, uri, cid: photo.ref.$link }
}

/** A later release may add fields, so compare it with `toMatchObject`. */
async function everything({ did, pear }, { collection, clique, uri, cid }) {
  const { name, members, collections } = await pear.getClique(clique)
  const found = async (query) =>
    (await pear.queryRecords({ collection, ...query })).records.map(({ value }) => value.text)
  return {
    records: await Array.fromAsync(pear.records({ collection, subjects: [did] })),
    versions: await Array.fromAsync(pear.versions(uri)),
    permissions: await Array.fromAsync(pear.permissions({ collection })),
    clique: { name, members, collections },
    found: [await found({ search: 'pears' }), await found({ where: { text: 'plums' } })],
    photo: await textOf(pear.getBlob(did, cid)),
  }
}

describe.skipIf(!release)('against the second release', () => {
  test('its encrypted store opens whole, and then takes no plain row', async () => {
    const host = hosts.store
    const { upgrade } = await release.serve(host, { PEAR_ENCRYPTION_KEY: KEY })
    const [alice, bob, carol] = [
      await newAccount(host),
      await newAccount(host),
      await newAccount(host),
    ]
    const old = await release.withClient(alice)
    const made = await furnish(old, await release.withClient(bob))
    const before = await everything(old, made)
    expect(before).toMatchObject({ versions: [{}, {}], found: [['ripe pears'], ['plums']] })
    const replica = new ManualReplica(bob, { collection: made.collection })
    await replica.catchUp()

    await upgrade({ encryptionKey: KEY })
    expect(await everything(alice, made)).toMatchObject(before)
    expect(await replica.catchUp()).toEqual([])
    await carol.pear.acceptInvite(made.invite.invite)
    expect({
      bobWrites: await outcome(bob.pear.patchRecord(made.uri, { set: { by: 'bob' } })),
      carolWrites: await outcome(carol.pear.patchRecord(made.uri, { set: { by: 'carol' } })),
      carolReads: await reads(carol, made.uri),
    }).toEqual({ bobWrites: 'ok', carolWrites: 'Forbidden', carolReads: 'ok' })
    expect((await cli(['doctor'], { ...host.env, PEAR_ENCRYPTION_KEY: KEY })).code).toBe(0)
    await runSql(host, `update record set json = '{"text":"planted"}'`)
    expect(await reads(alice, made.uri)).toBe('StoreDamaged')
  })

  test.each([
    ['indexed', undefined],
    ['sealed', KEY],
  ])(
    'the indexes of its %s store are rebuilt, and queries are right meanwhile',
    async (name, key) => {
      const { upgrade } = await release.serve(hosts[name], key && { PEAR_ENCRYPTION_KEY: key })
      const [owner, collection] = [await newAccount(hosts[name]), newCollection()]
      const old = await release.withClient(owner)
      await index(old, collection, ['text', '$createdBy'])
      for (const text of ['Tomatoes', 'ไปตลาด', 'apples'])
        await old.pear.createRecord({ collection, record: { text } })
      await upgrade({ encryptionKey: key })
      const answers = () =>
        Promise.all(
          [
            { search: 'apples' },
            { search: 'tomato*' },
            { search: 'ตลาด' },
            { where: { $createdBy: owner.did }, sort: 'text', compare: { text: 'text' } },
          ].map(async (query) =>
            (await owner.pear.queryRecords({ collection, ...query })).records.map(
              ({ value }) => value.text,
            ),
          ),
        )
      const expected = [['apples'], ['Tomatoes'], ['ไปตลาด'], ['apples', 'Tomatoes', 'ไปตลาด']]
      expect(await answers()).toEqual(expected)
      await hosts[name].pear.sweep()
      await expect
        .poll(() =>
          runSql(
            hosts[name],
            `select 1 from collection where config like '%"*"%' and config not like '%isOutdated%'`,
          ),
        )
        .toHaveLength(1)
      expect(await answers()).toEqual(expected)
    },
  )

  test('its host is given no query and no patch that it would misread', async () => {
    await release.serve(hosts.finder)
    const [owner, member] = [await newAccount(hosts.finder), await newAccount(hosts.current)]
    const { collection, uri } = await furnish(owner, member)
    const query = { collection, subjects: [owner.did], search: 'pea*' }
    expect(await member.pear.queryRecords(query)).toEqual({ records: [], unreachable: [owner.did] })
    expect(await outcome(owner.pear.queryRecords(query))).toBe('HostTooOld')
    const patch = { set: { [fieldPath('ann.test')]: true } }
    for (const who of [owner, member]) {
      expect(await outcome(who.pear.patchRecord(uri, patch))).toBe('HostTooOld')
      const replica = await follow(who, collection)
      await replica.patch(uri, patch)
      await replica.sync()
      expect(replica.rejections.map(({ error }) => error.error)).toEqual(['HostTooOld'])
    }
  })

  test('its accounts find on a newer host what they found before', async () => {
    await release.serve(hosts.searcher)
    const [owner, collection] = [await newAccount(hosts.current), newCollection()]
    const reader = await release.withClient(await newAccount(hosts.searcher))
    for (const text of ['كتاب', 'كِتَاب', 'ตลาด', 'ไปตลาด', 'oeufs', 'Œufs'])
      await owner.pear.createRecord({ collection, record: { text }, grantees: [reader.did] })
    for (const search of ['كتاب', 'ตลาด', 'oeufs'])
      expect(await reader.pear.queryRecords({ collection, subjects: [owner.did], search })).toEqual(
        {
          records: [expect.objectContaining({ value: { $type: collection, text: search } })],
        },
      )
  })

  test('each client writes through each host to the other, and exports go both ways', async () => {
    await release.serve(hosts.peer)
    const [onOld, onNew] = [hosts.peer, hosts.current]
    const oldClient = async (host) => release.withClient(await newAccount(host))
    for (const [owner, writer] of [
      [await newAccount(onOld), await oldClient(onNew)],
      [await oldClient(onNew), await newAccount(onOld)],
      [await oldClient(onOld), await newAccount(onNew)],
      [await newAccount(onNew), await oldClient(onOld)],
    ]) {
      const made = await furnish(owner, writer)
      const { collection, clique, uri } = made
      const replica = await follow(writer, collection)
      await expect.poll(() => replica.list()).toHaveLength(2)
      await replica.patch(uri, { increment: { count: 1 } })
      await replica.sync()
      expect((await owner.pear.getRecord(uri)).value.count).toBe(2)
      expect(await textOf(writer.pear.getBlob(owner.did, made.cid))).toBe('photo')
      const { records } = await writer.pear.queryRecords({ collection, search: 'pears' })
      expect(records).toMatchObject([{ uri }])
      await owner.pear.removeMembers(clique, [writer.did])
      await expect.poll(() => replica.list()).toHaveLength(0)
      replica.stop()
    }

    for (const [from, to] of [
      [onOld, onNew],
      [onNew, onOld],
    ]) {
      const owner = await newAccount(from)
      const made = await furnish(owner, await newAccount(from))
      const before = await everything(owner, made)
      // An import takes no time from the future, and a release cannot follow the test's clock.
      await sleep(onNew.clock.now() - Date.now())
      await new Traveller(owner).moveTo(to)
      await releaseSettles()
      const after = await everything(owner, made)
      const [newer, older] = to === onNew ? [after, before] : [before, after]
      expect(newer).toMatchObject(older)
    }
  })

  test("the writes in its client's IndexedDB arrive once, even one whose answer was lost", async () => {
    const host = hosts.device
    const { upgrade } = await release.serve(host)
    const [alice, collection] = [await newAccount(host), newCollection()]
    const { uri } = await alice.pear.createRecord({ collection, record: { count: 0 } })
    let [isOffline, losesAnswer] = [false, false]
    const session = {
      did: alice.did,
      async fetchHandler(path, init) {
        if (isOffline) throw new TypeError('Failed to fetch')
        const response = await alice.agent.fetchHandler(path, init)
        isOffline ||= losesAnswer && path.includes('pushWrites')
        if (isOffline) throw new TypeError('Failed to fetch')
        return response
      },
    }
    const old = await release.load('client/index.js')
    const saved = new old.PearClient(session).replica(collection, {
      store: old.indexedDbStore('unsent'),
    })
    onTestFinished(() => saved.stop())
    await saved.sync()
    losesAnswer = true
    await saved.patch(uri, { increment: { count: 1 } })
    await expect.poll(() => isOffline).toBe(true)
    await saved.patch(uri, { increment: { count: 10 } })
    const created = await saved.create({ photo: new Blob(['photo'], { type: 'text/plain' }) })
    expect({
      pending: saved.pending,
      count: (await alice.pear.getRecord(uri)).value.count,
    }).toEqual({ pending: 3, count: 1 })
    saved.stop()

    await upgrade()
    const replica = new PearClient(alice.agent).replica(collection, {
      store: indexedDbStore('unsent'),
    })
    onTestFinished(() => replica.stop())
    await replica.sync()
    const { value } = await alice.pear.getRecord(created)
    expect({
      count: (await alice.pear.getRecord(uri)).value.count,
      photo: await textOf(alice.pear.getBlob(created, value.photo.ref.$link)),
      pending: replica.pending,
      records: replica.list().length,
    }).toEqual({ count: 11, photo: 'photo', pending: 0, records: 2 })
  })
})
