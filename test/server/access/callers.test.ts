import { AtpAgent } from '@atproto/api'
import { createServiceJwt } from '@atproto/xrpc-server'
import { describe, expect, test } from 'vitest'
import {
  admin,
  bearer,
  deleteAccount,
  expectRefusal,
  get,
  http,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  serviceToken,
  setTakedown,
  statusSettles,
  useNetwork,
} from '../../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob'] },
    stock: { pear: false, accounts: ['carol'] },
    lenient: {
      pear: { allowLegacyCredentials: true, writePoints: 5000 },
      env: { PDS_RATE_LIMITS_ENABLED: 'true', PDS_RATE_LIMIT_BYPASS_KEY: 'key' },
      accounts: ['dave'],
    },
  },
})
const { alice, bob, carol, dave } = accounts
const { main } = hosts
const collection = newCollection()
for (const owner of [alice, bob])
  await owner.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [carol.did] })
const readOf = (owner, who) =>
  http(main, who, 'repo.getRecord', { params: { repo: owner.did, collection, rkey: 'a' } })

async function appPassword(account, privileged) {
  const { data } = await account.agent.com.atproto.server.createAppPassword({
    name: `p${privileged}`,
    privileged,
  })
  const agent = new AtpAgent({ service: account.host.url })
  await agent.login({ identifier: account.did, password: data.password })
  return { ...account, agent }
}

test('a call needs credentials that this host made', async () => {
  expect((await readOf(alice, undefined)).status).toBe(401)
  expect((await readOf(alice, `Bearer ${alice.agent.session.refreshJwt}`)).status).toBe(401)
  expect((await readOf(alice, carol)).error).toBe('InvalidToken')
  expect((await readOf(alice, admin(main))).status).toBe(400)
})

test('a plain app password gets nothing, unless the operator admits it', async () => {
  expect((await readOf(alice, await appPassword(alice, true))).status).toBe(200)
  expectRefusal(
    await readOf(alice, await appPassword(alice, false)),
    403,
    /privileged app password/,
  )
  expect((await get(await appPassword(dave, false), 'repo.describeRepo')).status).toBe(200)
})

test('a plain app password gets no service token for a private method, however it asks', async () => {
  const { data } = await alice.agent.com.atproto.server.createAppPassword({ name: 'for tokens' })
  const { host } = alice
  const body = { identifier: alice.did, password: data.password }
  const { json } = await http(host, undefined, 'com.atproto.server.createSession', { body })
  const ask = async (path, lxm) =>
    (
      await fetch(`${host.url}/xrpc/${path}?aud=${bob.did}&${lxm}`, {
        headers: bearer(`Bearer ${json.accessJwt}`),
      })
    ).status
  const [path, lxm] = ['com.atproto.server.getServiceAuth', 'lxm=network.habitat.repo.getRecord']
  expect({
    plain: await ask(path, lxm),
    upperCase: await ask(`${path.toUpperCase()}/`, lxm),
    escaped: await ask(path, 'l%78m=%6Eetwork.habitat.repo.getRecord'),
    repeated: await ask(path, `lxm=&${lxm}`),
    publicMethod: await ask(path, 'lxm=app.bsky.feed.getFeed'),
  }).toEqual({ plain: 403, upperCase: 403, escaped: 403, repeated: 403, publicMethod: 200 })
})

test('operator methods take the admin password and no other credentials', async () => {
  expect((await http(main, admin(main), 'operator.listUsage')).status).toBe(200)
  for (const who of [
    undefined,
    alice,
    `Basic ${btoa('admin:wrong')}`,
    await serviceToken(carol, main.did, 'operator.listUsage'),
  ]) {
    expect((await http(main, who, 'operator.listUsage')).status).toBe(401)
  }
})

test('the moderation service may call operator methods too', async () => {
  const { lenient } = hosts
  await lenient.stop()
  Object.assign(lenient.env, {
    PDS_MOD_SERVICE_DID: carol.did,
    PDS_MOD_SERVICE_URL: hosts.stock.url,
  })
  await lenient.start()
  const call = async (who) =>
    (
      await http(
        lenient,
        await serviceToken(who, lenient.did, 'operator.listUsage'),
        'operator.listUsage',
      )
    ).status
  expect([await call(carol), await call(bob)]).toEqual([200, 401])
})

describe('service tokens', () => {
  test("one for this host opens every owner's shares; one for an owner, only theirs", async () => {
    const forHost = await serviceToken(carol, main.did, 'repo.getRecord')
    const forAlice = await serviceToken(carol, `${alice.did}#atproto_pds`, 'repo.getRecord')
    const statusesWith = async (token) => ({
      alice: (await readOf(alice, token)).status,
      bob: (await readOf(bob, token)).status,
    })
    expect(await statusesWith(forHost)).toEqual({ alice: 200, bob: 200 })
    expect(await statusesWith(forAlice)).toEqual({ alice: 200, bob: 403 })
    for (const [method, field] of [
      ['repo.listRecords', 'records'],
      ['sync.listChanges', 'changes'],
    ]) {
      const list = async (aud, subjects?) =>
        http(main, await serviceToken(carol, aud, method), method, {
          params: { collection, subjects },
        })
      expect((await list(main.did)).json[field]).toHaveLength(2)
      expect((await list(alice.did)).json[field].map(({ uri }) => uri)).toEqual([
        `habitat://${alice.did}/${collection}/a`,
      ])
      expect((await list(alice.did, [bob.did])).status).toBe(403)
    }
    const cliques = [
      await alice.pear.createClique({ members: [carol.did] }),
      await bob.pear.createClique({ members: [carol.did] }),
    ]
    const { json } = await http(
      main,
      await serviceToken(carol, alice.did, 'clique.listCliques'),
      'clique.listCliques',
    )
    expect(json.cliques.map(({ clique }) => clique)).toEqual([cliques[0]])
  })

  test('a wrong, expired, forged or malformed one gets 401', async () => {
    const keypair = await hosts.stock.pds.ctx.actorStore.keypair(carol.did)
    const sign = async (claims) =>
      `Bearer ${await createServiceJwt({ iss: carol.did, aud: alice.did, lxm: 'network.habitat.repo.getRecord', keypair, ...claims })}`
    expect((await readOf(alice, await sign({}))).status).toBe(200)
    const tokens = [
      await sign({ lxm: 'network.habitat.repo.getBlob' }),
      await sign({ lxm: null }),
      await sign({ aud: hosts.stock.did }),
      await sign({ aud: dave.did }),
      await sign({ aud: `${alice.did}#bsky_appview` }),
      await sign({ exp: Math.floor(Date.now() / 1000) - 5 }),
      await sign({ iss: dave.did }),
      await sign({ iss: `${carol.did}#atproto_labeler` }),
      await sign({ iss: 'did:example:nobody' }),
      await sign({ keypair: { jwtAlg: 'ES256', sign: (bytes) => keypair.sign(bytes) } }),
      (await sign({})).replace(/[^.]+$/, ''),
      'Bearer a.b.c',
      'Bearer x',
    ]
    for (const [index, token] of tokens.entries())
      expect((await readOf(alice, token)).status, `token ${index}`).toBe(401)
  })

  test('a refusal names what is wrong with the token', async () => {
    const keypair = await hosts.stock.pds.ctx.actorStore.keypair(carol.did)
    const errorFor = async (claims) => {
      const token = await createServiceJwt({
        iss: carol.did,
        aud: alice.did,
        lxm: 'network.habitat.repo.getRecord',
        keypair,
        ...claims,
      })
      return (await readOf(alice, `Bearer ${token}`)).error
    }
    expect(await errorFor({ exp: 1 })).toBe('JwtExpired')
    expect(await errorFor({ iss: 'did:example:nobody' })).toBe('BadJwtIss')
    expect(await errorFor({ iss: carol.did.replace(/\w+$/, (id) => id.toUpperCase()) })).toBe(
      'BadJwtIss',
    )
  })

  test('one from an account of this host is refused', async () => {
    const token = await serviceToken(bob, main.did, 'repo.getRecord')
    expectRefusal(await readOf(bob, token), 403, /with their session/)
  })

  test('one from an account of this host is refused also when its DID names another address', async () => {
    const owner = await newAccount(main)
    const { plcClient, plcRotationKey, idResolver } = main.pds.ctx
    await plcClient.updatePds(
      owner.did,
      plcRotationKey,
      `http://127.0.0.1:${new URL(main.url).port}`,
    )
    await idResolver.did.resolve(owner.did, true)
    expectRefusal(
      await readOf(alice, await serviceToken(owner, main.did, 'repo.getRecord')),
      403,
      /with their session/,
    )
  })

  test('one cannot manage entries or own a store, and a session cannot notify', async () => {
    const body = { repo: carol.did, collection, record: {} }
    const token = await serviceToken(carol, main.did, 'permissions.addPermission')
    expectRefusal(
      await http(main, token, 'permissions.addPermission', { body }),
      403,
      /no service token/,
    )
    expectRefusal(
      await http(
        main,
        await serviceToken(carol, main.did, 'repo.createRecord'),
        'repo.createRecord',
        { body },
      ),
      400,
      /no such account/,
    )
    expectRefusal(
      await http(main, await serviceToken(carol, main.did, 'repo.exportRepo'), 'repo.exportRepo'),
      403,
      /takes no service token/,
    )
    expectRefusal(
      await post(bob, 'internal.notifyOfUpdate', { recipient: alice.did, collection, rkey: '' }),
      403,
      /service token/,
    )
  })
})

describe('account status', () => {
  async function sharingAccount() {
    const owner = await newAccount(main)
    const collection = newCollection()
    const blob = await owner.pear.uploadBlob(new Uint8Array(1))
    const { uri } = await owner.pear.putRecord({
      collection,
      rkey: 'own',
      record: { blob },
      grantees: [bob.did],
    })
    const clique = await owner.pear.createClique({ members: [alice.did, bob.did] })
    const viaClique = await alice.pear.putRecord({
      collection,
      rkey: 'other',
      record: { blob: await alice.pear.uploadBlob(new Uint8Array(2)) },
      grantees: [clique],
    })
    const { url } = await owner.pear.getBlobUrl(owner.did, blob.ref.$link)
    return { owner, collection, uri, url, otherUri: viaClique.uri }
  }

  test('a taken-down account can do nothing, and shares nothing', async () => {
    const { owner, collection, uri, url, otherUri } = await sharingAccount()
    await setTakedown(owner, true)
    expect((await get(owner, 'repo.describeRepo')).error).toBe('AccountTakedown')
    expect((await fetch(url)).status).toBe(401)
    expect([await reads(bob, uri), await reads(bob, otherUri)]).toEqual([
      'RepoTakendown',
      'Forbidden',
    ])
    expect(await listed(bob, collection)).toEqual([])
    expect(await outcome(listed(bob, collection, { subjects: [owner.did] }))).toBe('RepoTakendown')
    await setTakedown(owner, false)
    expect(await listed(bob, collection)).toEqual(['own', 'other'])
  })

  test('a deactivated account reads and exports its own data, and no more', async () => {
    const { owner, collection, uri, otherUri } = await sharingAccount()
    await owner.agent.com.atproto.server.deactivateAccount({})
    statusSettles(owner)
    expect({ read: await reads(owner, uri), listed: await listed(owner, collection) }).toEqual({
      read: 'ok',
      listed: ['own'],
    })
    expect((await get(owner, 'repo.exportRepo')).status).toBe(200)
    const [repo, , rkey] = otherUri.split('/').slice(2)
    expect((await get(owner, 'repo.getRecord', { repo, collection, rkey })).error).toBe(
      'AccountDeactivated',
    )
    expect(
      (await post(owner, 'repo.putRecord', { repo: owner.did, collection, record: {} })).error,
    ).toBe('AccountDeactivated')
    expect(await reads(bob, uri)).toBe('RepoDeactivated')
  })

  test("a deleted account's token is dead", async () => {
    const { owner } = await sharingAccount()
    await deleteAccount(owner)
    expect((await get(owner, 'inbox.listShares')).error).toBe('AccountNotFound')
  })
})

test("the PDS's rate limits apply, and so does its bypass", async () => {
  const writes = Array.from({ length: 200 }, () => ({
    $type: 'network.habitat.repo.applyWrites#create',
    collection,
    record: {},
  }))
  const write = (headers?) =>
    http(hosts.lenient, dave, 'repo.applyWrites', { body: { repo: dave.did, writes }, headers })
  for (let i = 0; i < 8; i++) expect((await write()).status).toBe(200)
  expect((await write()).status).toBe(429)
  expect((await write({ 'x-ratelimit-bypass': 'key' })).status).toBe(200)
  expect((await get(dave, 'repo.describeRepo')).headers.get('ratelimit-limit')).toBe('3000')
})
