import { describe, expect, test } from 'vitest'
import {
  bytesOf,
  get,
  http,
  newAccount,
  newCollection,
  outcome,
  post,
  serviceToken,
  useNetwork,
} from '../../support/helpers.js'
import { appOf, newGroup, plcData } from '../../support/homes.js'
import { caughtUp, visitorSocket } from '../../support/socket.js'

const {
  hosts: { main, stock, other },
} = await useNetwork({
  hosts: {
    main: { pear: { homes: 'on', homesPerHour: 1000, writerBytes: 2000 } },
    stock: { pear: false },
    other: {},
  },
})

const group = () => newGroup(stock, main)
const keysOf = ({ records }) => records.map(({ uri }) => uri.split('/').at(-1))
const handOver = ({ founder, member, home }) =>
  founder.post('home.setStewards', { home, stewards: [member.did] })

describe('a new home', () => {
  test('has a DID that names the host and no person, and the PDS knows nothing of it', async () => {
    const { home, founder, collection } = await group()
    const data = await plcData(main, home)
    expect(data).toMatchObject({
      alsoKnownAs: [],
      services: { atproto_pds: { endpoint: main.url } },
    })
    expect(JSON.stringify(data)).not.toContain(founder.did)
    expect(await founder.get('home.getHome', { home })).toEqual({
      did: home,
      name: 'Chess club',
      collections: [collection],
      stewards: [founder.did],
      status: 'open',
    })
    const status = await http(main, undefined, 'com.atproto.sync.getRepoStatus', {
      params: { did: home },
    })
    expect(status.error).toBe('RepoNotFound')
    const events = main.pds.ctx.sequencer.db.db.selectFrom('repo_seq').select('did')
    expect(await events.where('did', '=', home).execute()).toEqual([])
  })

  test('is made once for each key, and a person has one of their own, even in a race', async () => {
    const collections = [newCollection()]
    const app = appOf(await newAccount(stock), main, { share: collections })
    const bodies = [{ own: true }, { collections, key: 'a' }, { collections, key: 'b' }]
    const made = await Promise.all(
      [...bodies, ...bodies].map((body) => app.post('home.createHome', body)),
    )
    const dids = made.map(({ did }) => did)
    expect(dids.slice(3)).toEqual(dids.slice(0, 3))
    const { homes, own } = await app.get('home.listHomes')
    expect(homes.map(({ did }) => did).sort()).toEqual(dids.slice(0, 3).sort())
    expect(own).toBe(dids[0])
    const others = [newCollection()]
    const another = appOf(app.account, main, { share: others })
    expect(dids).not.toContain(
      (await another.post('home.createHome', { collections: others, key: 'a' })).did,
    )
  })

  test('takes share in each of its collections', async () => {
    const [held, written] = [newCollection(), newCollection()]
    const app = appOf(await newAccount(stock), main, { share: [held], write: [written] })
    const create = (collections) => outcome(app.post('home.createHome', { collections }))
    expect(await create([held, written])).toBe('ScopeMissing')
    expect(await create([])).toBe('InvalidRequest')
    expect(await create([held])).toBe('ok')
  })

  test('can be made by an account of the host, with its session', async () => {
    const [account, collection] = [await newAccount(main), newCollection()]
    const { did: repo } = (await post(account, 'home.createHome', { collections: [collection] }))
      .json
    await post(account, 'repo.createRecord', { repo, collection, rkey: 'a', record: {} })
    expect(keysOf((await get(account, 'repo.listRecords', { collection })).json)).toEqual(['a'])
  })
})

describe('a steward', () => {
  test("has the owner's powers, and is named as the author and in the log", async () => {
    const { founder, member, home, collection, clique, read, keyOf } = await group()
    expect(await read(founder, 'private')).toMatchObject({
      createdBy: founder.did,
      role: 'manager',
    })
    expect(await outcome(read(member, 'private'))).toBe('Forbidden')

    const grantee = { did: member.did }
    await founder.post('permissions.addPermission', { ...keyOf('private'), grantee })
    expect(await outcome(read(member, 'private'))).toBe('ok')
    const check = await founder.get('permissions.checkPermission', {
      ...keyOf('private'),
      ...grantee,
    })
    expect(check).toMatchObject({ allowed: true, role: 'reader' })
    await founder.post('permissions.removePermission', { ...keyOf('private'), grantee })
    expect(await outcome(read(member, 'private'))).toBe('Forbidden')

    await founder.post('repo.configureCollection', { repo: home, collection, keepVersions: 5 })
    await founder.post('repo.putRecord', { ...keyOf('private'), record: { text: 'second' } })
    const versions = async () => (await founder.get('repo.listVersions', keyOf('private'))).versions
    expect((await versions()).map(({ by }) => by)).toEqual([founder.did, founder.did])
    await founder.post('repo.purgeVersions', { repo: home, collection })
    expect(await versions()).toHaveLength(1)

    await founder.post('clique.updateClique', { clique: { clique }, name: 'Board' })
    expect(await founder.get('repo.describeRepo', { repo: home })).toMatchObject({
      did: home,
      collections: [{ nsid: collection, recordCount: 2 }],
      usage: { quota: 100_000_000 },
    })
    const { events } = await founder.get('permissions.listAccessLog', { repo: home })
    const actions = events.filter(({ actor }) => actor === founder.did).map(({ action }) => action)
    expect(actions).toEqual(
      expect.arrayContaining([
        'addSteward',
        'addMember',
        'create',
        'read',
        'allow',
        'purgeVersions',
      ]),
    )
    expect(events.map(({ actor }) => actor)).not.toContain(home)
  })

  test("is bound by the home's quota, and not by a writer's limit", async () => {
    const { founder, member, write, grantees } = await group()
    const large = { record: { text: 'x'.repeat(3000) }, grantees }
    expect(await outcome(write(member, undefined, large))).toBe('WriterLimitExceeded')
    expect(await outcome(write(founder, undefined, large))).toBe('ok')
  })

  test('sees all of the home in lists, queries, counts and cliques, beside what others share', async () => {
    const { founder, member, home, collection, clique } = await group()
    const { did: second } = await member.post('home.createHome', { collections: [collection] })
    for (const rkey of ['a', 'z'])
      await member.post('repo.createRecord', {
        repo: second,
        collection,
        rkey,
        record: { text: rkey },
      })

    expect(keysOf(await founder.get('repo.listRecords', { collection }))).toEqual([
      'shared',
      'private',
    ])
    const paged = []
    for (let cursor, isFirst = true; isFirst || cursor; isFirst = false) {
      const page = await member.get('repo.listRecords', { collection, limit: 1, cursor })
      paged.push(...keysOf(page))
      cursor = page.cursor
    }
    expect(paged).toEqual(['z', 'shared', 'a'])
    const sorted = await member.post('repo.queryRecords', { collection, sort: 'text' })
    expect(keysOf(sorted)).toEqual(['a', 'shared', 'z'])
    expect(await member.post('repo.countRecords', { collection })).toEqual({ count: 3 })
    expect(
      await founder.post('repo.countRecords', { collection, subjects: [home, second] }),
    ).toEqual({ count: 2 })

    await founder.post('clique.leaveClique', { clique: { clique } })
    expect((await founder.get('clique.listCliques')).cliques).toMatchObject([
      { clique, isSteward: true, memberCount: 1 },
    ])
    expect(await founder.get('clique.getMembers', { clique })).toMatchObject({
      members: [member.did],
      isSteward: true,
    })
    expect(await member.get('clique.getMembers', { clique })).not.toHaveProperty('isSteward')
  })

  test('keeps blobs there, and a link of theirs ends with their stewardship', async () => {
    const made = await group()
    const { founder, home, write } = made
    const { blob, cid } = await founder.post('repo.uploadBlob', bytesOf('minutes'), {
      params: { repo: home },
      type: 'text/plain',
    })
    await write(founder, 'file', { record: { blob } })
    const { url } = await founder.get('repo.getBlobUrl', { did: home, cid })
    expect(await (await fetch(url)).text()).toBe('minutes')
    await handOver(made)
    expect((await fetch(url)).status).toBe(403)
  })

  test("has no powers through a token that shows no markers, such as their PDS's proxy", async () => {
    const { founder, home, keyOf } = await group()
    const viaToken = async (method, options) =>
      http(main, await serviceToken(founder.account, home, method), method, options)
    expect((await viaToken('repo.getRecord', { params: keyOf('shared') })).status).toBe(200)
    expect((await viaToken('repo.getRecord', { params: keyOf('private') })).status).toBe(403)
    expect((await viaToken('repo.exportRepo', { params: { repo: home } })).status).toBe(403)
    expect((await viaToken('home.deleteHome', { body: { home } })).status).toBe(403)
  })
})

describe('an app', () => {
  test("is confined to its markers and to the home's collections", async () => {
    const { founder, member, home, collection, keyOf } = await group()
    const [added, unrelated] = [newCollection(), newCollection()]
    const wide = appOf(founder.account, main, { share: [collection, added, unrelated] })
    const inAdded = { repo: home, collection: added, rkey: 'a' }
    const create = () =>
      outcome(wide.post('repo.createRecord', { ...inAdded, record: { text: 'unseen' } }))
    expect(await create()).toBe('CollectionNotInHome')
    await wide.post('home.updateHome', { home, addCollections: [added] })
    expect(await create()).toBe('ok')

    expect(await outcome(founder.get('repo.getRecord', inAdded))).toBe('ScopeMissing')
    expect((await founder.get('repo.exportRepo', { repo: home })).includes('unseen')).toBe(false)
    const { collections } = await founder.get('repo.describeRepo', { repo: home })
    expect(collections.map(({ nsid }) => nsid)).toEqual([collection])
    for (const [method, body] of [
      ['home.deleteHome', {}],
      ['home.setStewards', { stewards: [member.did] }],
      ['home.startMove', { to: other.url }],
      ['home.setRotationKey', {}],
      ['home.updateHome', { name: 'Mine' }],
    ])
      expect(await outcome(founder.post(method, { home, ...body }))).toBe('ScopeMissing')

    const stranger = appOf(founder.account, main, { share: [unrelated] })
    expect((await stranger.get('home.listHomes')).homes).toEqual([])
    expect(await outcome(stranger.get('home.getHome', { home }))).toBe('HomeNotFound')
    expect(await outcome(stranger.get('repo.describeRepo', { repo: home }))).toBe('Forbidden')
    const reader = appOf(founder.account, main, { read: [collection], write: [unrelated] })
    expect(await outcome(reader.post('repo.deleteRecord', keyOf('private')))).toBe('ScopeMissing')
    const upload = reader.post('repo.uploadBlob', bytesOf('x'), {
      params: { repo: home },
      type: 'text/plain',
    })
    expect(await outcome(upload)).toBe('ScopeMissing')
  })

  test("shares its user's own home with other apps, and reaches none of their data", async () => {
    const [account, notes, photos] = [await newAccount(stock), newCollection(), newCollection()]
    const [first, second] = [notes, photos].map((nsid) => appOf(account, main, { share: [nsid] }))
    const { did: repo } = await first.post('home.createHome', { own: true })
    expect((await second.post('home.createHome', { own: true })).did).toBe(repo)
    await first.post('repo.createRecord', { repo, collection: notes, record: { text: 'diary' } })
    await first.post('clique.createClique', { repo, name: 'Family', collections: [notes] })
    await second.post('repo.createRecord', { repo, collection: photos, record: {} })

    const file = await second.get('repo.exportRepo', { repo })
    expect([file.includes('diary'), file.includes('Family')]).toEqual([false, false])
    expect((await second.get('clique.listCliques')).cliques).toEqual([])
    expect(await outcome(second.post('home.deleteHome', { home: repo }))).toBe('ScopeMissing')
    const upload = { params: { repo }, type: 'application/vnd.ipld.car' }
    expect(await outcome(second.post('repo.importRepo', file, upload))).toBe('ScopeMissing')
    const both = appOf(account, main, { share: [notes, photos] })
    expect((await both.get('repo.exportRepo', { repo })).includes('diary')).toBe(true)
  })

  test('that pushes to a collection which the home lacks loses only that write', async () => {
    const { founder, home, collection, read } = await group()
    const missing = newCollection()
    const wide = appOf(founder.account, main, { share: [collection, missing] })
    const writes = [missing, collection].map((nsid, index) => ({
      n: index + 1,
      action: 'create',
      collection: nsid,
      rkey: 'pushed',
      record: {},
    }))
    expect(
      await wide.post('sync.pushWrites', { repo: home, client: 'device-0123456789', writes }),
    ).toMatchObject({
      through: 2,
      refused: [{ n: 1, error: 'CollectionNotInHome' }],
    })
    expect((await read(founder, 'pushed')).createdBy).toBe(founder.did)
  })
})

test("nobody but a steward reaches an owner's method with a direct session", async () => {
  const { member, home, collection } = await group()
  const local = await newAccount(main)
  for (const repo of [home, local.did, member.did, undefined]) {
    expect(await outcome(member.get('repo.exportRepo', { repo }))).toBe('Forbidden')
    expect(await outcome(member.post('clique.createClique', { repo }))).toBe('Forbidden')
    const grant = { repo, collection, grantee: { did: member.did } }
    expect(await outcome(member.post('permissions.addPermission', grant))).toBe('Forbidden')
  }
  expect((await get(local, 'repo.describeRepo', { repo: home })).error).toBe('Forbidden')
  expect((await get(local, 'repo.describeRepo', { repo: local.handle })).json.did).toBe(local.did)
  expect(await outcome(member.post('home.deleteHome', { home }))).toBe('HomeNotFound')
})

describe('handing over', () => {
  test('takes a member, and leaves a steward', async () => {
    const { founder, person, home } = await group()
    const set = (stewards) => outcome(founder.post('home.setStewards', { home, stewards }))
    expect(await set([])).toBe('LastSteward')
    expect(await set([(await person()).did])).toBe('NotAMember')
    expect(await set([home])).toBe('InvalidRequest')
  })

  test("ends the founder's powers and invites at once, and the group goes on", async () => {
    const made = await group()
    const { founder, member, home, clique, read, write } = made
    const { invite } = await founder.post('clique.createInvite', {
      clique: { clique },
      role: 'manager',
    })
    const before = await founder.get('clique.getMembers', { clique })
    await handOver(made)
    const { roles, revision } = await founder.get('clique.getMembers', { clique })
    expect(roles.filter((one) => one.isSteward)).toMatchObject([{ did: member.did }])
    expect(revision).not.toBe(before.revision)
    expect(await outcome(read(founder, 'private'))).toBe('Forbidden')
    expect(await outcome(founder.get('home.getHome', { home }))).toBe('HomeNotFound')
    const stranger = await made.person()
    expect(await outcome(stranger.post('clique.describeInvite', { invite }))).toBe('InvalidInvite')

    await member.post('clique.removeMembers', { clique: { clique }, members: [founder.did] })
    expect(await outcome(read(founder, 'shared'))).toBe('Forbidden')
    expect(await outcome(write(founder, undefined))).toBe('Forbidden')
    expect(await outcome(read(member, 'private'))).toBe('ok')
  })

  test('wakes the feeds of both, and each starts over with what they may now see', async () => {
    const made = await group()
    const { founder, member, home, collection, grantees, keyOf } = made
    // With the whole collection open to both by name, only the change of stewards calls for a reset.
    await founder.post('permissions.removePermission', { repo: home, collection, grantees })
    for (const { did } of [founder, member]) {
      const grantee = { did }
      await founder.post('permissions.addPermission', { repo: home, collection, grantee })
      await founder.post('permissions.addPermission', {
        ...keyOf('private'),
        grantee,
        effect: 'deny',
      })
    }
    const feeds = []
    for (const { account } of [founder, member]) {
      const socket = await visitorSocket(account, main, `${collection}.privateRead`)
      feeds.push((await caughtUp(socket, { collection }))())
    }
    await handOver(made)
    const seen = (await Promise.all(feeds)).map(({ output }) =>
      output.changes.map(({ action, uri }) => uri?.split('/').at(-1) ?? action).sort(),
    )
    expect(seen).toEqual([
      ['reset', 'shared'],
      ['private', 'reset', 'shared'],
    ])
  })

  test('stops an upload that the founder had begun', async () => {
    const made = await group()
    const { readable, writable } = new TransformStream()
    const upload = made.founder.post('repo.uploadBlob', readable, {
      params: { repo: made.home },
      type: 'text/plain',
    })
    const sender = writable.getWriter()
    // More than the sockets hold, so the host is reading by the time that it is written.
    for (let part = 0; part < 40; part++) await sender.write(new Uint8Array(100_000))
    await handOver(made)
    await sender.close()
    expect(await outcome(upload)).toBe('WriteConflict')
    expect(
      (await made.member.get('repo.describeRepo', { repo: made.home })).usage.bytes,
    ).toBeLessThan(1000)
  })
})

test('a member on another Pear host is told of a share, and reads and writes through their own host', async () => {
  const { founder, clique, collection, home } = await group()
  const account = await newAccount(other)
  await founder.post('clique.addMembers', {
    clique: { clique },
    members: [account.did],
    role: 'writer',
  })
  await expect
    .poll(async () => keysOf((await get(account, 'repo.listRecords', { collection })).json))
    .toEqual(['shared'])
  const { uri } = await account.pear.createRecord({
    repo: home,
    collection,
    record: {},
    grantees: [clique],
  })
  expect((await account.pear.getRecord(uri)).createdBy).toBe(account.did)
})

test("a person's joined owners are kept for their other devices, with no home, and apart from other apps", async () => {
  const [account, notes, photos] = [await newAccount(stock), newCollection(), newCollection()]
  const [first, second] = [notes, photos].map((nsid) => appOf(account, main, { write: [nsid] }))
  const later = appOf(account, main, { write: [notes, newCollection()] })
  await first.post('home.setJoined', { add: ['did:web:a.example', 'did:web:b.example'] })
  await second.post('home.setJoined', { remove: ['did:web:a.example'] })
  expect(await second.get('home.listHomes')).toEqual({ homes: [], joined: [] })
  await later.post('home.setJoined', { remove: ['did:web:b.example'] })
  expect(await later.get('home.listHomes')).toEqual({ homes: [], joined: ['did:web:a.example'] })
})
