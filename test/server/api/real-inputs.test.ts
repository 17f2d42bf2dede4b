// What Habitat's apps, forms and people send.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { accountNames } from 'pear-pds/client'
import { afterAll, describe, expect, test } from 'vitest'
import { demoPhoto } from '../../../scripts/demo-data.mjs'
import {
  bytesOf,
  expectRefusal,
  get,
  http,
  inMs,
  listed,
  newCollection,
  outcome,
  post,
  reads,
  useNetwork,
} from '../../support/helpers.js'

const lexiconDirectory = mkdtempSync(join(tmpdir(), 'pear-lexicons-'))
afterAll(() => rmSync(lexiconDirectory, { recursive: true }))
const link = { type: 'object', properties: { to: { type: 'string', format: 'at-uri' } } }
writeFileSync(
  join(lexiconDirectory, 'link.json'),
  JSON.stringify({
    lexicon: 1,
    id: 'com.example.link',
    defs: { main: { type: 'record', key: 'tid', record: link } },
  }),
)
const { clock, accounts, hosts } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob', 'carol'], pear: { lexiconDirectory } },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, carol, dave } = accounts
const { main } = hosts

describe('a save that sends back the permissions it read', () => {
  async function shared() {
    const key = { collection: newCollection(), rkey: 'a' }
    const { uri } = await alice.pear.putRecord({ ...key, record: {} })
    const read = async () =>
      (await alice.pear.getRecord(uri, { includePermissions: true })).permissions
    const save = (grantees) => alice.pear.putRecord({ ...key, record: { edited: true }, grantees })
    return { ...key, uri, read, save }
  }

  test('changes no entry, so a deny on the collection still holds', async () => {
    const { collection, uri, read, save } = await shared()
    const clique = await alice.pear.createClique({ members: [bob.did, carol.did] })
    await alice.pear.addPermission({ collection, grantees: [clique] })
    await alice.pear.addPermission({ collection, grantees: [bob.did], effect: 'deny' })
    await save([...(await read()), dave.did])
    expect([await reads(bob, uri), await reads(carol, uri), await reads(dave, uri)]).toEqual([
      'Forbidden',
      'ok',
      'ok',
    ])
    expect(await Array.fromAsync(alice.pear.permissions({ collection }))).toHaveLength(3)
  })

  test('keeps each expiry, also one that passes before the save', async () => {
    const { collection, rkey, uri, read, save } = await shared()
    const expiresAt = inMs(60_000, clock)
    await alice.pear.addPermission({ collection, rkey, grantees: [bob.did], expiresAt })
    await alice.pear.addPermission({ collection, grantees: [carol.did], expiresAt })
    const permissions = await read()
    const { permissions: seenByBob } = await bob.pear.getRecord(uri, { includePermissions: true })
    expect(JSON.stringify(seenByBob)).not.toContain('expiresAt')
    await save([bob.did, carol.did])
    clock.advance(60_000)
    await save(permissions)
    expect([await reads(bob, uri), await reads(carol, uri)]).toEqual(['Forbidden', 'Forbidden'])
  })

  test('goes through after the owner has left a clique that it names', async () => {
    const { read, save } = await shared()
    const clique = await bob.pear.createClique({ members: [alice.did] })
    await save([clique])
    await bob.pear.removeMembers(clique, [alice.did])
    expect(await outcome(save(await read()))).toBe('ok')
  })
})

test.each([
  'text/plain;charset=UTF-8',
  'application/x-www-form-urlencoded',
  'Application/JSON',
  null,
])('JSON sent as %s is JSON', async (type) => {
  const body = bytesOf(
    JSON.stringify({ repo: alice.did, collection: newCollection(), record: { a: 'é' } }),
  )
  const { json } = await http(main, alice, 'repo.putRecord', { body, type })
  expect((await alice.pear.getRecord(json.uri)).value.a).toBe('é')
})

test('a list with no limit is the largest page, from either kind of host', async () => {
  const collection = newCollection()
  await alice.pear.applyWrites(
    Array(60).fill({ create: { collection, record: {}, grantees: [dave.did] } }),
  )
  for (const { pear } of [alice, dave])
    expect((await pear.listRecords({ collection, subjects: [alice.did] })).records).toHaveLength(60)
})

test('an empty key or a null list is as if left out, but an empty condition is refused', async () => {
  const write = {
    repo: alice.did,
    collection: newCollection(),
    record: {},
    rkey: '',
    grantees: null,
  }
  const writes = [{ ...write, $type: 'network.habitat.repo.applyWrites#create' }]
  await post(alice, 'repo.putRecord', write)
  await post(alice, 'repo.createRecord', write)
  await post(alice, 'repo.applyWrites', { repo: alice.did, writes })
  const { json } = await get(alice, 'repo.listRecords', {
    ...write,
    cursor: '',
    since: '',
    limit: '',
  })
  expect(json.records.map(({ uri }) => uri.split('/').at(-1).length)).toEqual([13, 13, 13])
  expectRefusal(
    await post(alice, 'repo.putRecord', { ...write, swapRecord: '' }),
    400,
    /swapRecord/,
  )
  expectRefusal(await post(alice, 'repo.deleteRecord', write), 400, /rkey/)
  expectRefusal(
    await post(alice, 'permissions.addPermission', { ...write, rkey: null, grantees: [] }),
    400,
    /rkey/,
  )
})

test("a private record's URI passes for an at-uri, and is stored as it was sent", async () => {
  const { uri, cid } = await alice.pear.createRecord({ collection: newCollection(), record: {} })
  const like = (to) => ({
    collection: 'app.bsky.feed.like',
    record: { subject: { uri: to, cid }, createdAt: inMs(0) },
  })
  for (const write of [like, (to) => ({ collection: 'com.example.link', record: { to } })]) {
    const created = await alice.pear.createRecord({ ...write(uri), validate: true })
    expect(created.validationStatus).toBe('valid')
    expect(JSON.stringify((await alice.pear.getRecord(created.uri)).value)).toContain(uri)
    for (const bad of ['habitat://nobody/x', `${uri}/more`])
      expect(await outcome(alice.pear.createRecord(write(bad)))).toBe('InvalidRequest')
  }
})

test('describeRepo names those who are allowed single records, and nobody who is denied', async () => {
  const collection = newCollection()
  await alice.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [bob.did] })
  await alice.pear.addPermission({ collection, rkey: 'a', grantees: [carol.did], effect: 'deny' })
  const { grantees } = (await alice.pear.describeRepo()).collections.find(
    ({ nsid }) => nsid === collection,
  )
  expect(grantees.map(({ did }) => did)).toEqual([bob.did])
})

test.each([
  ['*/*', 'image/png'],
  ['image/*', 'image/png'],
  ['application/octet-stream', 'image/png'],
  ['image/apng', 'image/apng'],
])('a PNG uploaded as %s is %s', async (type, expected) => {
  const { json } = await http(main, alice, 'repo.uploadBlob', { body: demoPhoto(), type })
  expect(json.blob).toMatchObject({ mimeType: expected, size: demoPhoto().length })
})

describe('an account can be named', () => {
  const shout = (handle) => handle[0].toUpperCase() + handle.slice(1)
  test.each([
    ['with an @ and capitals', ({ handle }) => ` @${shout(handle)}`],
    [
      'by a link to its profile',
      ({ handle }) => `https://app.example/profile/${handle}/post/3k?x=1`,
    ],
    ['by a link with its DID', ({ did }) => `app.example/profile/${encodeURIComponent(did)}`],
    ['by an at:// URI', ({ did }) => `at://${did}`],
    ['as an app copies it', ({ handle }) => `\u202a@${handle}\u202c`],
  ])('%s', async (_, name) => {
    const collection = newCollection()
    const both = `${name(bob)}, ${name(carol)}`
    const clique = await alice.pear.createClique({ members: [both] })
    const blob = await alice.pear.uploadBlob(bytesOf(collection))
    const write = {
      repo: name(alice),
      collection,
      rkey: 'a',
      record: { blob },
      grantees: [{ $type: 'network.habitat.grantee#didGrantee', did: `${both},${name(dave)}` }],
    }
    expect((await post(alice, 'repo.putRecord', write)).status).toBe(200)
    for (const reader of [bob, dave]) {
      expect(
        await listed(reader, collection, { subjects: [`${name(alice)},${name(carol)}`] }),
      ).toEqual(['a'])
      expect((await reader.pear.getBlob(name(alice), blob.ref.$link)).size).toBe(blob.size)
    }
    await alice.pear.removeMembers(clique, [name(bob)])
    await alice.pear.removePermission({ collection, grantees: [name(bob)] })
    expect([
      await alice.pear.isMember(clique, name(bob)),
      await alice.pear.isMember(clique, name(carol)),
    ]).toEqual([false, true])
    expect(await alice.pear.checkPermission({ did: name(bob), collection, rkey: 'a' })).toEqual({
      allowed: false,
    })
  })

  test('but a name that leads nowhere fails the whole call', async () => {
    const members = [bob.handle, '@nobody.main.test']
    expectRefusal(await post(alice, 'clique.createClique', { members }), 400, /nobody\.main\.test/)
    expectRefusal(
      await post(alice, 'clique.createClique', {
        members: Array.from({ length: 101 }, (_, i) => `u${i}.main.test`),
      }),
      400,
      /100/,
    )
    expect(accountNames('did:web:localhost%3A1, A.test')).toEqual([
      'did:web:localhost%3A1',
      'a.test',
    ])
  })
})
