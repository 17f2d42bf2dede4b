import { decode, encode } from '@atproto/lex-cbor'
import { cidForCbor } from '@atproto/lex-data'
import { readCarStream, writeCarStream } from '@atproto/repo'
import { lexicons } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { admin, bytesOf, expectRefusal, get, http, inMs, post, seeded } from '../support/helpers.js'
import { cli, serve } from '../support/process.js'
import { SEED, STORES, stoppedHost } from './stores.js'

const CASES_PER_METHOD = Number(process.env.CASES ?? 600)
const MEMORY_CAP = { NODE_OPTIONS: '--max-old-space-size=256' }
const collection = 'com.example.note'

// No value here names another host: a DID is local, of no known method, or unknown to the local PLC.
const ODD = [
  null,
  true,
  -1,
  0,
  1.5,
  2 ** 53,
  -(2 ** 53) + 1,
  '',
  ' ',
  '\0',
  'a\0b',
  '\ud800',
  '🍐',
  '%',
  "'; --",
  '../..',
  '.',
  ',',
  ',,',
  '/',
  'a/b',
  'x'.repeat(513),
  'x'.repeat(3000),
  [],
  [null],
  [[]],
  {},
  { $type: 'x' },
  { $type: 'blob' },
  { $link: 1 },
  { $bytes: '!' },
  { constructor: null },
  'did:',
  'did:example:a',
  `did:example:${'a'.repeat(1500)}`,
  'did:plc:aaaaaaaaaaaaaaaaaaaaaaaa',
  'did:key:z',
  'clique:',
  'clique:/a',
  'clique:did:example:a/b',
  'network.habitat.clique',
  `a.b.${'c'.repeat(63)}`,
  'habitat://a/b/c',
  'habitat://did:example:a/\0/c',
  '0000-01-01T00:00:00Z',
  '9999-12-31T23:59:59.999999999Z',
  '9999-12-31T23:59:59-23:59',
  '2030-06-30T23:59:60Z',
  '2030-02-31T00:00:00Z',
  '99999999999999999999,a',
]

function mutate(value, random) {
  const isContainer =
    typeof value === 'object' && value !== null && !ArrayBuffer.isView(value) && !value.asCID
  if (typeof value === 'string' && random.chance(0.4)) {
    const at = random.int(value.length + 1)
    return (
      value.slice(0, at) +
      random.pick(['', '\0', 'A', ',', '/', 'é']) +
      value.slice(at + random.int(3))
    )
  }
  if (!isContainer || Object.keys(value).length === 0 || random.chance(0.05))
    return random.pick(ODD)
  const copy = Array.isArray(value) ? [...value] : { ...value }
  const key = random.pick(Object.keys(copy))
  if (random.chance(0.15)) delete copy[key]
  else copy[key] = mutate(copy[key], random)
  return copy
}

async function furnish(url) {
  const { host, alice, bob } = await stoppedHost(url)
  await serve(host, { ...MEMORY_CAP, PEAR_HOMES: 'on' })
  const blob = await alice.pear.uploadBlob(bytesOf('bytes'))
  const clique = await alice.pear.createClique({ members: [bob.did], name: 'name' })
  for (const rkey of 'abc')
    await alice.pear.putRecord({ collection, rkey, record: { blob }, grantees: [clique] })
  await alice.pear.addPermission({
    collection,
    grantees: [bob.did],
    effect: 'deny',
    expiresAt: inMs(3_600_000),
  })
  return { host, alice, bob, blob, clique }
}

describe.each(STORES)('on %s, under a memory cap', (_, url) => {
  test('no generated input or cursor gets a 5xx or hangs', async () => {
    const { host, alice, bob, blob, clique } = await furnish(url)
    const random = seeded(SEED)
    const grantees = [{ $type: 'network.habitat.grantee#didGrantee', did: bob.did }]
    const write = { collection, rkey: 'a', record: { blob, list: [1, 'a'] }, grantees }
    const home = (await post(alice, 'home.createHome', { collections: [collection] })).json.did
    const key = host.pds.ctx.plcRotationKey.did()
    const valid = {
      ...write,
      home,
      key,
      steward: alice.did,
      stewards: [alice.did],
      addCollections: [collection],
      rotationKeys: [{ steward: alice.did, key }],
      signingKey: key,
      hostKeys: [key],
      ticket: 'a.b.c',
      add: [bob.did],
      remove: [bob.did],
      repo: alice.did,
      did: alice.did,
      recipient: alice.did,
      subjects: [alice.did],
      members: [bob.did],
      others: [bob.did],
      collections: [collection],
      cid: blob.ref.$link,
      uri: `habitat://${alice.did}/${collection}/b`,
      name: 'name',
      role: 'writer',
      id: 'a',
      revision: '1',
      maxUses: 2,
      invite: (await alice.pear.createInvite(clique)).invite,
      patch: {
        set: { 'a.b': 1 },
        unset: ['c'],
        increment: { n: 1 },
        append: { d: [1] },
        remove: { list: [1] },
      },
      where: { n: { gt: 1, in: [2, 'a'] }, list: { has: 1 } },
      search: 'a',
      sort: '-n',
      sum: 'n',
      groupBy: 'list',
      keepVersions: 2,
      indexes: ['n', 'list'],
      client: 'a',
      effect: 'allow',
      since: inMs(-9e6),
      expiresAt: inMs(9e6),
      limit: 1,
      waitMs: 0,
      expiresIn: 9,
      quota: 1e9,
      muted: false,
      blocked: false,
      only: true,
      applied: false,
      reverse: true,
      includePermissions: true,
      writes: [{ $type: 'network.habitat.repo.applyWrites#update', ...write }],
    }
    let accepted = 0
    for (const { id, defs } of lexicons.filter((lexicon) => lexicon.defs.main)) {
      const isQuery = defs.main.type === 'query'
      const names = Object.keys((defs.main.input?.schema ?? defs.main.parameters)?.properties ?? {})
      const known = { ...valid, clique: isQuery ? clique : { clique } }
      const who = id.includes('operator') ? admin(host) : alice
      const base = Object.fromEntries(
        names.filter((name) => name in known).map((name) => [name, known[name]]),
      )
      if (id.endsWith('pushWrites')) base.writes = [{ n: 1, action: 'put', seen: '', ...write }]
      if (names.includes('cursor'))
        base.cursor =
          (await http(host, who, id, isQuery ? { params: base } : { body: base })).json.cursor ??
          'a'
      for (let i = 0; i < (names.length > 0 ? CASES_PER_METHOD : 10); i++) {
        const input = mutate(random.chance(0.3) ? mutate(base, random) : base, random)
        const request = isQuery ? { params: Object(input) } : { body: JSON.stringify(input) }
        const { status, bytes } = await http(host, who, id, request)
        expect(
          status,
          `${id} ${JSON.stringify(input).slice(0, 500)} ${bytes.subarray(0, 200)}`,
        ).toBeLessThan(500)
        if (status === 200) accepted++
      }
    }
    expect(accepted).toBeGreaterThan(CASES_PER_METHOD)
    expect((await cli(['doctor'], host.env)).code).toBe(0)
  })

  test('no damaged or rebuilt import file gets a 5xx or hangs', async () => {
    const { host, alice } = await furnish(url)
    const random = seeded(SEED)
    const car = await (await alice.pear.exportRepo()).bytes()
    const [manifest, ...blocks] = await Array.fromAsync((await readCarStream([car])).blocks)
    const send = (body) =>
      http(host, alice, 'repo.importRepo', { body, type: 'application/vnd.ipld.car' })
    const toBlock = async (value) => ({
      bytes: encode(value),
      cid: await cidForCbor(encode(value)),
    })

    for (let i = 0; i < CASES_PER_METHOD; i++) {
      const at = random.int(car.length)
      const damaged = random.chance(0.3)
        ? car.slice(0, at)
        : car.with(at, car[at] ^ (1 + random.int(255)))
      expect((await send(damaged)).error, `byte ${at}`).toBe('InvalidExport')

      // With every hash right, only the checks of the content stand in the way.
      const { pages, ...rest } = decode(manifest.bytes)
      const page = random.pick(pages)
      const changed = await toBlock(
        mutate(decode(blocks.find(({ cid }) => cid.equals(page)).bytes), random),
      ).catch(() => undefined)
      if (!changed) continue
      const root = await toBlock({
        ...rest,
        pages: pages.map((cid) => (cid === page ? changed.cid : cid)),
      })
      const rebuilt = writeCarStream(root.cid, [
        root,
        ...blocks.map((block) => (block.cid.equals(page) ? changed : block)),
      ])
      expect([200, 400], JSON.stringify(decode(changed.bytes)).slice(0, 500)).toContain(
        (await send(Buffer.concat(await Array.fromAsync(rebuilt)))).status,
      )
    }
    expect((await cli(['doctor'], host.env)).code).toBe(0)
  })

  test('each limit, far exceeded, gets a 4xx that names it', async () => {
    const { host, alice, bob, clique } = await furnish(url)
    const flood = () => ReadableStream.from(Array(400).fill(Buffer.alloc(1_000_000, 0x7f)))
    const create = { repo: alice.did, collection, record: {} }
    const many = (count, item) => Array(count).fill(item)
    const createNested = (depth) =>
      post(alice, 'repo.createRecord', `{"record":${'['.repeat(depth)}${']'.repeat(depth)}}`)
    const cases = [
      [() => post(alice, 'repo.createRecord', flood()), 413, /1000000 bytes/],
      [
        () => http(host, alice, 'repo.uploadBlob', { body: flood(), type: 'a/b' }),
        413,
        /5242880 bytes/,
      ],
      [
        () =>
          http(host, alice, 'repo.importRepo', { body: flood(), type: 'application/vnd.ipld.car' }),
        400,
        /Nothing was imported/,
      ],
      [() => createNested(100_000), 400, /limit of 64/],
      [() => createNested(400_000), 400, /120000 lists and objects/],
      [
        () => post(alice, 'repo.createRecord', { ...create, grantees: many(100_000, {}) }),
        400,
        /100/,
      ],
      [() => post(alice, 'repo.applyWrites', { ...create, writes: many(100_000, {}) }), 400, /200/],
      [
        () =>
          post(alice, 'clique.addMembers', { clique: { clique }, members: many(20_000, bob.did) }),
        400,
        /1000/,
      ],
      [
        () => get(alice, 'repo.listRecords', { collection, subjects: many(200, bob.did) }),
        400,
        /100/,
      ],
      [() => get(alice, 'sync.listChanges', { collection, limit: 1e9 }), 400, /500/],
      [() => get(alice, 'permissions.listPermissions', { limit: 1e9 }), 400, /1000/],
    ]
    for (const [call, status, message] of cases) expectRefusal(await call(), status, message)
    expect((await alice.pear.listRecords({ collection })).records).toHaveLength(3)
  })
})
