import { createHash, randomBytes } from 'node:crypto'
import { writeFile } from 'node:fs/promises'
import { P256Keypair, Secp256k1Keypair } from '@atproto/crypto'
import { PearClient } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import {
  bytesOf,
  deleteAccount,
  get,
  http,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  serviceToken,
  setTakedown,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { History, ManualReplica, seeds } from '../../support/history.js'
import { startImpostor } from '../../support/impostor.js'
import { runSql } from '../../support/store.js'
import { held, noticesSettle } from '../../support/waiting.js'

const BLOB_LIMIT = 12_000_000
const { accounts, hosts } = await useNetwork({
  hosts: {
    one: { accounts: ['alice', 'amy'], env: { PDS_BLOB_UPLOAD_LIMIT: String(BLOB_LIMIT) } },
    two: { accounts: ['bob'] },
    stock: { accounts: ['carol'], pear: false },
  },
})
const { alice, amy, bob, carol } = accounts
const description = await alice.pear.describeServer()
const sharers = async (who, collection) =>
  (await Array.fromAsync(who.pear.shares({ collection }))).map(({ did }) => did)

async function whileDown(host, work) {
  await host.stop()
  await work().finally(() => host.start())
}

describe.each([
  ['Pear', bob],
  ['stock', carol],
])('a reader on a %s host', (_, reader) => {
  test('reads records, lists, cliques and blobs of the full size', async () => {
    const collection = newCollection()
    const bytes = randomBytes(BLOB_LIMIT)
    const blob = await alice.pear.uploadBlob(bytes)
    const empty = await alice.pear.uploadBlob(new Uint8Array())
    const clique = await alice.pear.createClique({ members: [reader.did] })
    const { uri, cid } = await alice.pear.putRecord({
      collection,
      rkey: 'a',
      record: { blob, empty },
      grantees: [clique],
    })
    await alice.pear.putRecord({ collection, rkey: 'private', record: {} })
    expect(await reader.pear.getRecord(uri, { includePermissions: true })).toMatchObject({
      cid,
      permissions: [{ clique }],
    })
    expect(await listed(reader, collection, { subjects: [alice.handle] })).toEqual(['a'])
    expect(await Array.fromAsync(reader.pear.members(clique, { limit: 1 }))).toHaveLength(2)
    const sha = (data) => createHash('sha256').update(data).digest('hex')
    expect(sha(await (await reader.pear.getBlob(alice.did, blob.ref.$link)).bytes())).toBe(
      sha(bytes),
    )
    expect(await textOf(reader.pear.getBlob(alice.did, empty.ref.$link))).toBe('')
    await alice.pear.removeMembers(clique, [reader.did])
    expect(await reads(reader, uri)).toBe('Forbidden')
    expect(await outcome(reader.pear.getBlob(alice.did, blob.ref.$link))).toBe('Forbidden')
    expect(await outcome(reader.pear.isMember(clique, reader.did))).toBe('Forbidden')
  })

  test('follows the feed live, and drops an owner who is taken down or deleted', async () => {
    const owner = await newAccount(hosts.one)
    const collection = newCollection()
    const replica = new ManualReplica(reader, { collection, subjects: [owner.did, amy.did] })
    const { answer: page } = await held(reader, () => replica.page({ waitMs: 25_000 }))
    await owner.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [reader.did] })
    expect((await page).changes).toMatchObject([{ action: 'put' }])
    await setTakedown(owner, true)
    expect(await replica.catchUp()).toEqual(['reset'])
    expect(await reads(reader, `habitat://${owner.did}/${collection}/a`)).toBe('RepoTakendown')
    await setTakedown(owner, false)
    expect(await replica.catchUp()).toEqual(['put a'])
    await deleteAccount(owner)
    expect(await replica.catchUp()).toEqual(['reset'])
  })
})

test('a forwarded call is not forwarded again', async () => {
  const collection = newCollection()
  await bob.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [carol.did] })
  const call = async (method, params) =>
    http(hosts.one, await serviceToken(carol, hosts.one.did, method), method, { params })
  expect((await call('repo.getRecord', { repo: bob.did, collection, rkey: 'a' })).error).toBe(
    'RepoNotFound',
  )
  expect((await call('repo.listRecords', { subjects: [bob.did], collection })).json).toEqual({
    records: [],
    unreachable: [bob.did],
  })
})

test('a did:web reader gets in, also after a key rotation, and only under its own spelling', async () => {
  const reader = await startImpostor()
  const params = { repo: alice.did, collection: newCollection(), rkey: 'a' }
  await alice.pear.putRecord({ ...params, record: {}, grantees: [reader.did] })
  const read = async (token) => (await http(hosts.one, token, 'repo.getRecord', { params })).status
  const old = await reader.token(alice.did, 'repo.getRecord')
  expect(await read(old)).toBe(200)
  // The second comes while the look-up that the first has caused is still being reused.
  for (const kind of [P256Keypair, Secp256k1Keypair]) {
    reader.keypair = await kind.create()
    expect(await read(await reader.token(alice.did, 'repo.getRecord'))).toBe(200)
  }
  expect(await read(old)).toBe(401)

  const shouting = await startImpostor(undefined, (did) => did.replace('localhost', 'LOCALHOST'))
  expect(await read(await shouting.token(alice.did, 'repo.getRecord'))).toBe(401)
})

test('a did:plc reader gets in after a key rotation', async () => {
  const reader = await newAccount(hosts.two)
  const { uri } = await alice.pear.createRecord({
    collection: newCollection(),
    record: {},
    grantees: [reader.did],
  })
  expect(await reads(reader, uri)).toBe('ok')

  const { actorStore, plcClient, plcRotationKey } = hosts.two.pds.ctx
  const key = await Secp256k1Keypair.create({ exportable: true })
  await plcClient.updateAtprotoKey(reader.did, plcRotationKey, key.did())
  await writeFile((await actorStore.getLocation(reader.did)).keyLocation, await key.export())
  expect(await listed(reader, uri.split('/')[3], { subjects: [alice.did] })).toHaveLength(1)
  expect(await reads(reader, uri)).toBe('ok')
})

describe('a host that misbehaves', () => {
  test('lands in unreachable, and the rest is returned', async () => {
    const collection = newCollection()
    await bob.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [alice.did] })
    const [real] = (await bob.pear.listRecords({ collection })).records
    const as = (did, rkey = 'a', nsid = collection) => ({
      ...real,
      uri: `habitat://${did}/${nsid}/${rkey}`,
    })
    const answers = [
      (did) => ({ records: [as(did)] }),
      () => undefined,
      () => ({ records: 'none' }),
      () => ({ records: [real] }),
      (did) => ({ records: [as(did, 'a', 'com.example.other')] }),
      (did) => ({ records: [{ ...as(did), value: { forged: true } }] }),
      (did) => ({ records: [as(did, 'a'), as(did, 'b')] }),
      () => ({ records: [], cursor: 'forever' }),
      (did) => ({ records: [as(did)], padding: 'x'.repeat(7_000_000) }),
    ]
    const impostors = await Promise.all(answers.map(() => startImpostor(description)))
    impostors.forEach((impostor, i) => (impostor.answer = () => answers[i](impostor.did)))
    const [honest, ...bad] = impostors.map(({ did }) => did)
    const page = await alice.pear.listRecords({
      collection,
      subjects: [honest, ...bad, bob.did, carol.did],
    })
    expect(page.records.map(({ uri }) => uri)).toEqual([real.uri, as(honest).uri])
    expect(page.unreachable).toEqual([...bad, carol.did].sort())
  })

  test("cannot pass off other bytes, another's changes or a script link", async () => {
    const collection = newCollection()
    const impostor = await startImpostor(description)
    const cid = (await bob.pear.uploadBlob(bytesOf('real'))).ref.$link
    impostor.answer = ({ method }, res) => {
      if (method === 'repo.getBlob') return void res.end('fake')
      if (method === 'repo.getBlobUrl')
        return { url: 'javascript:alert(1)', expiresAt: new Date().toISOString() }
      return { changes: [{ action: 'reset', did: bob.did }], cursor: 'c', hasMore: false }
    }
    expect(await outcome(alice.pear.getBlob(impostor.did, cid))).toBe('UpstreamFailure')
    expect(await outcome(alice.pear.getBlobUrl(impostor.did, cid))).toBe('UpstreamFailure')
    expect(await alice.pear.listChanges({ collection, subjects: [impostor.did] })).toMatchObject({
      changes: [],
      unreachable: [impostor.did],
    })
    const claims = JSON.parse(
      Buffer.from(impostor.calls[0].headers.authorization.split('.')[1], 'base64url'),
    )
    expect(claims).toMatchObject({
      iss: alice.did,
      aud: impostor.did,
      lxm: 'network.habitat.repo.getBlob',
    })
  })
})

test('a remote clique is asked once for each request, and counts only when it answers', async () => {
  const collection = newCollection()
  const [reader, impostor] = [await newAccount(hosts.one), await startImpostor(description)]
  const clique = `clique:${impostor.did}/friends`
  impostor.answer = ({ params }) => ({
    found: true,
    othersFound: params.getAll('others'),
    members: [],
  })
  for (const owner of [alice, amy]) {
    for (const rkey of 'ab')
      await owner.pear.putRecord({ collection, rkey, record: {}, grantees: [clique] })
  }
  await alice.pear.putRecord({ collection, rkey: 'direct', record: {}, grantees: [reader.did] })
  const list = () => listed(reader, collection, { subjects: [alice.did, amy.did] })
  impostor.calls = []
  for (const count of [1, 2]) {
    expect(await list()).toEqual(['direct', 'b', 'b', 'a', 'a'])
    expect(impostor.calls.filter(({ method }) => method === 'clique.isMember')).toHaveLength(count)
  }
  impostor.answer = () => ({ found: true, members: [] })
  expect(await list()).toEqual(['direct', 'b', 'a'])
  impostor.answer = () => undefined
  expect(await list()).toEqual(['direct'])
})

describe('discovery', () => {
  test('a share, and a new member of a clique with grants, reach the inbox', async () => {
    const [direct, viaClique] = [newCollection(), newCollection()]
    await alice.pear.putRecord({
      collection: direct,
      rkey: 'a',
      record: {},
      grantees: [bob.did, carol.did],
    })
    await expect.poll(() => listed(bob, direct)).toEqual(['a'])
    await bob.pear.setMuted(alice.did, true)
    expect([
      await listed(bob, direct),
      await listed(bob, direct, { subjects: [alice.did] }),
    ]).toEqual([[], ['a']])
    await bob.pear.setMuted(alice.did, false)

    const clique = await alice.pear.createClique()
    await alice.pear.addPermission({ collection: viaClique, grantees: [clique] })
    await noticesSettle(hosts.one, viaClique)
    await alice.pear.addMembers(clique, [bob.did])
    await expect.poll(() => sharers(bob, viaClique)).toEqual([alice.did])
  })

  test('a grant to a remote clique reaches its members on every host', async () => {
    const collection = newCollection()
    const clique = await bob.pear.createClique({ members: [alice.did, amy.did] })
    await alice.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [clique] })
    for (const member of [amy, bob])
      await expect.poll(() => listed(member, collection)).toEqual(['a'])
  })

  test('a deny is neither announced nor listed as a share', async () => {
    const [denied, allowed] = [newCollection(), newCollection()]
    await alice.pear.addPermission({
      collection: denied,
      grantees: [bob.did, amy.did],
      effect: 'deny',
    })
    await alice.pear.addPermission({ collection: allowed, grantees: [bob.did, amy.did] })
    for (const reader of [bob, amy]) {
      await expect.poll(() => sharers(reader, allowed)).toEqual([alice.did])
      expect(await sharers(reader, denied)).toEqual([])
    }
  })

  test('a burst is one notification with no content, retried across a restart', async () => {
    const collection = newCollection()
    const recipient = await startImpostor(description)
    for (let i = 0; i < 20; i++)
      await alice.pear.createRecord({
        collection,
        record: { text: 'secret' },
        grantees: [recipient.did],
      })
    await expect.poll(() => recipient.calls.length).toBeGreaterThan(0)
    await hosts.one.stop()
    recipient.calls = []
    recipient.answer = () => ({})
    await hosts.one.start()
    await expect.poll(() => recipient.calls).toHaveLength(1)
    await noticesSettle(hosts.one, collection)
    expect(recipient.calls.map(({ body }) => JSON.parse(body))).toEqual([
      { recipient: recipient.did, collection, rkey: '' },
    ])
  })

  test('a notification is given up after its last try', async () => {
    const recipient = await startImpostor(description)
    await bob.pear.addPermission({ collection: newCollection(), grantees: [recipient.did] })
    const job = `where target = '${recipient.did}'`
    const attempts = () =>
      runSql(hosts.two, `select cast(attempts as integer) as n from outbox ${job}`)
    await expect.poll(async () => (await attempts())[0]?.n).toBeGreaterThanOrEqual(2)
    // The pauses add up to more than a day, so this skips to the last.
    await runSql(hosts.two, `update outbox set attempts = 17, due_at = 0 ${job} returning 1`)
    await expect.poll(attempts).toEqual([])
  })

  test('a host without Pear is asked once, with no token', async () => {
    const recipient = await startImpostor()
    recipient.answer = (_, res) =>
      void res.writeHead(401, { 'content-type': 'application/json' }).end('{"error":"AuthMissing"}')
    for (let i = 0; i < 3; i++) {
      const collection = newCollection()
      await alice.pear.addPermission({ collection, grantees: [recipient.did] })
      await noticesSettle(hosts.one, collection)
    }
    expect(recipient.calls.map(({ method, headers }) => [method, headers.authorization])).toEqual([
      ['server.describeServer', undefined],
    ])
  })

  test('a sender is rate-limited, and notifies only whom its token names', async () => {
    const sender = await startImpostor()
    const recipient = await newAccount(hosts.one)
    const token = await sender.token(recipient.did, 'internal.notifyOfUpdate')
    const notify = async (did) =>
      (
        await http(hosts.one, token, 'internal.notifyOfUpdate', {
          body: { recipient: did, collection: newCollection(), rkey: 'a' },
        })
      ).status
    expect(await notify(alice.did)).toBe(403)
    for (let i = 0; i < 60; i++) expect(await notify(recipient.did)).toBe(200)
    expect(await notify(recipient.did)).toBe(429)
    expect(await Array.fromAsync(recipient.pear.shares({ limit: 7 }))).toHaveLength(60)
  })

  test.each([
    ['one sender', 100, (sender) => `'${sender.did}'`],
    ['all senders', 2000, () => "'did:web:sender' || i || '.test'"],
  ])('an inbox keeps the newest notices of %s, up to %i', async (_, cap, senderSql) => {
    const sender = await startImpostor()
    const recipient = await newAccount(hosts.one)
    // The rate limits would make filling it take minutes.
    await runSql(
      hosts.one,
      `with recursive n(i) as (select 1 union all select i + 1 from n where i < ${cap})
      insert into inbox select '${recipient.did}', 'com.example.old' || i, ${senderSql(sender)}, i from n`,
    )
    const token = await sender.token(recipient.did, 'internal.notifyOfUpdate')
    const body = { recipient: recipient.did, collection: 'com.example.new', rkey: '' }
    await http(hosts.one, token, 'internal.notifyOfUpdate', { body })
    const kept = (await Array.fromAsync(recipient.pear.shares())).map((share) => share.collection)
    expect(kept).toHaveLength(cap)
    expect(kept).toContain('com.example.new')
    expect(kept).not.toContain('com.example.old1')
  })

  test('a list without subjects asks every remote sharer', async () => {
    const collection = newCollection()
    const recipient = await newAccount(hosts.one)
    const senders = []
    for (let i = 0; i < 102; i++) {
      const sender = await startImpostor()
      const body = { recipient: recipient.did, collection, rkey: '' }
      await http(
        hosts.one,
        await sender.token(recipient.did, 'internal.notifyOfUpdate'),
        'internal.notifyOfUpdate',
        { body },
      )
      senders.push(sender.did)
    }
    expect((await get(recipient, 'repo.listRecords', { collection })).json.unreachable).toEqual(
      senders.sort(),
    )
  })
})

test.each(seeds([21, 22]))(
  'reads and replicas agree with the model across hosts, seed %i',
  async (seed) => {
    const owners = [alice, amy, bob]
    const subjects = owners.map(({ did }) => did)
    const onStock = { ...carol, pear: new PearClient(carol.agent, { sharers: subjects }) }
    const readers = [...owners, onStock]
    const history = new History(seed, owners, readers)
    const { collection, random } = history
    const replicas = readers.map(
      (reader) =>
        new ManualReplica(reader, {
          collection,
          limit: 3,
          ...(reader !== onStock && { subjects }),
        }),
    )
    for (let step = 1; step <= 120; step++) {
      await history.step()
      await random.pick(replicas).page()
      if (step % 15 === 0) {
        const reader = random.pick(readers)
        await history.expectReadsAgree(reader)
        await history.expectListsAgree(reader, { subjects })
        await random.pick(replicas).expectToMatch(history)
      }
      if (step !== 60) continue
      await whileDown(hosts.two, async () => {
        // While its host is down, a clique opens nothing to a list.
        const { cliques } = history.model
        history.model.cliques = new Map([...cliques].filter(([, { owner }]) => owner !== bob.did))
        history.noteReadable()
        for (const reader of [alice, onStock]) {
          await history.expectListsAgree(reader, { subjects }, [alice, amy])
          expect((await reader.pear.listRecords({ collection, subjects })).unreachable).toContain(
            bob.did,
          )
          await replicas[readers.indexOf(reader)].catchUp()
        }
        history.model.cliques = cliques
      })
    }
    for (const replica of replicas) await replica.expectToMatch(history)
  },
)
