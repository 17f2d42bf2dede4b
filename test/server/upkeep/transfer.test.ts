import { connect } from 'node:net'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { statSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { decode, encode } from '@atproto/lex-cbor'
import { cidForCbor } from '@atproto/lex-data'
import { readCarWithRoot, writeCarStream } from '@atproto/repo'
import { expect, onTestFinished, test } from 'vitest'
import {
  admin,
  bearer,
  blobFiles,
  deleteAccount,
  http,
  inMs,
  listed,
  newAccount,
  newCollection,
  outcome,
  reads,
  sleep,
  useNetwork,
} from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { arriveAt, exportOf, switchOver } from '../../support/moving.js'

const { accounts, hosts } = await useNetwork({
  hosts: { old: { accounts: ['bob', 'dave'] }, new: { accounts: ['carol'] } },
})
const { bob, carol, dave } = accounts

async function furnished() {
  const owner = await newAccount(hosts.old)
  const collection = newCollection()
  const bytes = randomBytes(2_500_000)
  const blobs = [
    await owner.pear.uploadBlob(bytes, 'image/png'),
    await owner.pear.uploadBlob(new Uint8Array()),
  ]
  const clique = await owner.pear.createClique({
    name: 'Family',
    members: [bob.did, carol.did, dave.did],
  })
  const { uri } = await owner.pear.putRecord({
    collection,
    rkey: 'photo',
    record: { blobs, b: new Uint8Array(3) },
    grantees: [clique],
  })
  await owner.pear.addPermission({
    collection,
    rkey: 'photo',
    grantees: [dave.did],
    effect: 'deny',
    expiresAt: inMs(3_600_000),
  })
  for (let i = 0; i < 2; i++)
    await owner.pear.applyWrites(
      Array.from({ length: 150 }, () => ({ create: { collection, record: {} } })),
    )
  return { owner, collection, uri, clique, bytes, cid: blobs[0].ref.$link }
}

async function everything({ did, pear }, collection) {
  const lists = [pear.records({ collection, subjects: [did] }), pear.permissions(), pear.cliques()]
  return [
    ...(await Promise.all(lists.map((list) => Array.fromAsync(list)))),
    (await pear.describeRepo()).usage,
  ]
}

test('an account moves with everything, and is then remote to its old host', async () => {
  const { owner, collection, uri, clique, bytes, cid } = await furnished()
  await bob.pear.putRecord({ collection, rkey: 'bobs', record: {}, grantees: [clique] })
  const replicas = [bob, carol].map(
    (reader) => new ManualReplica(reader, { collection, subjects: [owner.did] }),
  )
  for (const replica of replicas) await replica.catchUp()
  const moved = await arriveAt(hosts.new, owner)
  await owner.agent.com.atproto.server.deactivateAccount({})
  await expect.poll(() => reads(bob, uri)).toBe('RepoDeactivated')
  const car = await exportOf(owner)
  const before = await everything(owner, collection)
  for (let i = 0; i < 2; i++) {
    expect(await moved.pear.importRepo(car)).toEqual({
      records: 301,
      blobs: 2,
      permissions: 2,
      cliques: 1,
    })
    expect(await everything(moved, collection)).toEqual(before)
    expect(blobFiles(moved)).toHaveLength(2)
  }
  await switchOver(owner, moved)

  expect([await reads(bob, uri), await reads(carol, uri), await reads(dave, uri)]).toEqual([
    'ok',
    'ok',
    'Forbidden',
  ])
  expect(bytes.equals(await (await bob.pear.getBlob(owner.did, cid)).bytes())).toBe(true)
  expect(await listed(moved, collection, { limit: 500 })).toContain('bobs')
  for (const replica of replicas) expect(await replica.catchUp()).toEqual(['reset', 'put photo'])
  await moved.pear.removeMembers(clique, [dave.did])
  const bobs = `habitat://${bob.did}/${collection}/bobs`
  expect(await reads(dave, bobs)).toBe('Forbidden')
  await deleteAccount(owner)
  expect([await reads(carol, bobs), await reads(bob, uri)]).toEqual(['ok', 'ok'])
})

test('an owner who moves without deactivating stops being served by the old host', async () => {
  const { owner, uri, clique } = await furnished()
  const moved = await arriveAt(hosts.new, owner)
  await moved.pear.importRepo(await exportOf(owner))
  await switchOver(owner, moved)
  await moved.pear.removeMembers(clique, [bob.did])
  expect(await listed(moved, newCollection(), { subjects: [bob.did] })).toEqual([])
  await hosts.old.stop()
  await hosts.old.start()
  await expect.poll(() => reads(bob, uri)).toBe('Forbidden')
})

test('a cut, altered or foreign file changes nothing, and says why', async () => {
  const { owner, collection } = await furnished()
  const moved = await arriveAt(hosts.new, owner)
  const car = await exportOf(owner)
  const flipped = (at) => Buffer.from(car).fill(car[at] ^ 1, at, at + 1)
  const { data: publicRepo } = await owner.agent.com.atproto.sync.getRepo({ did: owner.did })
  const cases = [
    [car.subarray(0, -1), /cut short/],
    [car.subarray(0, 1_500_000), /cut short/],
    [new Uint8Array(), /not a CAR/],
    [flipped(1_000_000), /altered/],
    [flipped(car.length - 3), /altered/],
    [Buffer.concat([car, car.subarray(-200)]), /altered|goes on/],
    [
      Buffer.concat([Buffer.from([0xff, 0xff, 0xff, 0x7f]), Buffer.alloc(5_000_000)]),
      /over the limit/,
    ],
    [await exportOf(bob), /another account/],
    [publicRepo, /not an export of private data/],
  ]
  for (const [bytes, reason] of cases)
    await expect(moved.pear.importRepo(bytes)).rejects.toThrow(reason)
  await http(hosts.new, admin(hosts.new), 'operator.setQuota', {
    body: { did: moved.did, quota: 2_501_000 },
  })
  expect(await outcome(moved.pear.importRepo(car))).toBe('QuotaExceeded')
  expect(await everything(moved, collection)).toEqual([[], [], [], { bytes: 0, quota: 2_501_000 }])
  expect(blobFiles(moved)).toEqual([])
})

test('a connection serves the next call after an import is refused halfway', async () => {
  const { owner } = await furnished()
  const car = await exportOf(owner)
  const altered = Buffer.from(car).fill(car[100_000] ^ 1, 100_000, 100_001)
  const socket = connect(new URL(owner.host.url).port, '127.0.0.1')
  onTestFinished(() => socket.destroy())
  let answers = ''
  socket.on('data', (chunk) => (answers += chunk))
  const headers = `host: localhost\r\nauthorization: ${bearer(owner).authorization}\r\n`
  socket.write(
    `POST /xrpc/network.habitat.repo.importRepo HTTP/1.1\r\n${headers}content-length: ${car.length}\r\n\r\n`,
  )
  socket.write(altered)
  socket.write(`GET /xrpc/network.habitat.server.describeServer HTTP/1.1\r\n${headers}\r\n`)
  await expect.poll(() => answers).toMatch(/^HTTP\/1.1 400[^]*altered[^]*HTTP\/1.1 200/)
})

test('an export cannot pass for a public commit', async () => {
  const car = await exportOf(dave)
  const { root, blocks } = await readCarWithRoot(car)
  expect(decode(blocks.get(root))).toMatchObject({
    $type: 'network.habitat.repo.exportRepo#manifest',
    version: 1,
    did: dave.did,
  })
  await expect(
    dave.agent.com.atproto.repo.importRepo(car, { encoding: 'application/vnd.ipld.car' }),
  ).rejects.toThrow(/./)
})

test("a hand-made file cannot touch another's clique", async () => {
  const clique = await bob.pear.createClique()
  const block = async (value) => ({ bytes: encode(value), cid: await cidForCbor(encode(value)) })
  const members = { kind: 'members', items: [{ clique, did: dave.did }] }
  for (const values of [[members], [{ kind: 'cliques', items: [{ clique }] }, members]]) {
    const pages = await Promise.all(values.map(block))
    const root = await block({
      $type: 'network.habitat.repo.exportRepo#manifest',
      version: 1,
      did: dave.did,
      pages: pages.map(({ cid }) => cid),
    })
    const car = Buffer.concat(await Array.fromAsync(writeCarStream(root.cid, [root, ...pages])))
    expect(await outcome(dave.pear.importRepo(car))).toBe('InvalidExport')
  }
  expect(await bob.pear.isMember(clique, dave.did)).toBe(false)
})

test('an old export neither overwrites nor shares what is newer, and lifts no deny', async () => {
  const owner = await newAccount(hosts.old)
  const collection = newCollection()
  for (const rkey of 'ab')
    await owner.pear.putRecord({ collection, rkey, record: {}, grantees: [bob.did] })
  const car = await exportOf(owner)
  await owner.pear.deleteRecord({ collection, rkey: 'a' })
  const { uri, cid } = await owner.pear.putRecord({
    collection,
    rkey: 'a',
    record: { newer: true },
  })
  await owner.pear.addPermission({ collection, rkey: 'b', grantees: [bob.did], effect: 'deny' })
  await owner.pear.importRepo(car)
  expect({
    cid: (await owner.pear.getRecord(uri)).cid,
    listed: await listed(bob, collection),
  }).toEqual({ cid, listed: [] })
})

test("an import outlasts the server's time limit on a request, unless it falls silent", async () => {
  const { owner, collection } = await furnished()
  const moved = await arriveAt(hosts.new, owner)
  const car = await exportOf(owner)
  // Node's five minutes, scaled down. It reads the interval when it starts to listen.
  const { server } = hosts.new.pds
  Object.assign(server, {
    requestTimeout: 3000,
    headersTimeout: 3000,
    connectionsCheckingInterval: 50,
  })
  server.emit('listening')
  onTestFinished(() => hosts.new.stop().then(() => hosts.new.start()))
  async function* slowly(pauseMs) {
    for (let start = 0; start < car.length; start += 100_000) {
      yield car.subarray(start, start + 100_000)
      await sleep(pauseMs)
    }
  }
  const send = (method, pauseMs, who = moved) =>
    http(hosts.new, who, method, {
      body: ReadableStream.from(slowly(pauseMs)),
      type: 'application/vnd.ipld.car',
    })

  await expect(send('repo.importRepo', 6000)).rejects.toThrow('fetch failed')
  expect(await listed(moved, collection)).toEqual([])
  expect((await send('repo.uploadBlob', 250, carol)).status).toBe(408)
  expect((await send('repo.importRepo', 250)).json).toMatchObject({ records: 301 })

  // Once it is refused, an upload that trickles on is cut off like any other.
  const headers = { ...bearer(carol), 'content-type': 'application/vnd.ipld.car' }
  const url = `${hosts.new.url}/xrpc/network.habitat.repo.importRepo`
  const refused = request(url, { method: 'POST', headers }).on('error', () => {})
  refused.write(car.subarray(0, 100_000))
  const trickle = setInterval(() => refused.write('x'), 100)
  onTestFinished(() => clearInterval(trickle))
  const [{ statusCode, socket }] = await once(refused, 'response')
  expect(statusCode).toBe(400)
  await expect.poll(() => socket.destroyed).toBe(true)
})

test('an export with damaged blob bytes never looks whole', async () => {
  const { owner } = await furnished()
  const file = blobFiles(owner).find((path) => statSync(path).size > 0)
  writeFileSync(file, 'rot', { flag: 'r+' })
  await expect(exportOf(owner)).rejects.toThrow('terminated')
})

test("the PDS's settings for imports apply, unless Pear's own say otherwise", async () => {
  const owner = await newAccount(hosts.new)
  await owner.pear.createRecord({ collection: newCollection(), record: { text: 'x'.repeat(5000) } })
  const car = await exportOf(owner)
  const results = []
  for (const [accepting, size, pear] of [
    ['false', '', {}],
    ['', '4000', {}],
    ['false', '4000', { acceptImports: true, maxImportBytes: 9000 }],
    ['', '', {}],
  ]) {
    await hosts.new.stop()
    Object.assign(hosts.new.env, {
      PDS_ACCEPTING_REPO_IMPORTS: accepting,
      PDS_MAX_REPO_IMPORT_SIZE: size,
    })
    hosts.new.options.pear = pear
    await hosts.new.start()
    results.push(await outcome(owner.pear.importRepo(ReadableStream.from([car]))))
  }
  expect(results).toEqual(['ImportsDisabled', 'ImportTooLarge', 'ok', 'ok'])
})
