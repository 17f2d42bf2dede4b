import { lexicons, privateScopeFor, scopeFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { bytesOf, listed, outcome, reads, textOf, useNetwork } from '../../support/helpers.js'
import { signInApp } from '../../support/oauth.js'
import { rewritten } from '../../support/moving.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob'] },
    other: { accounts: ['carol'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, bob, carol, dave } = accounts
const [NOTES, DIARY] = ['com.example.note', 'com.example.diary']
const appWith = (scope, account = alice) => signInApp(plcUrl, scope, account)
const marker = (name) => `atproto rpc:${name}?aud=*`

// Each owner has a note and a diary entry, shared through a clique of their own.
const shared = {}
for (const owner of [alice, bob, carol]) {
  for (const collection of [NOTES, DIARY]) {
    const clique = await owner.pear.createClique({
      name: collection,
      members: [alice.did, dave.did],
    })
    const blob = await owner.pear.uploadBlob(bytesOf(collection))
    const { uri } = await owner.pear.putRecord({
      collection,
      rkey: 'a',
      record: { blob },
      grantees: [clique],
    })
    shared[`${owner.did} ${collection}`] = { uri, clique, cid: blob.ref.$link }
  }
}
const of = (owner, collection) => shared[`${owner.did} ${collection}`]

async function statusOf({ session }, nsid, body?, type = 'application/json') {
  const init = body && {
    method: 'POST',
    headers: { 'content-type': type },
    body: JSON.stringify(body),
  }
  return (await session.fetchHandler(`/xrpc/${nsid}`, init)).status
}

describe('with real tokens', () => {
  test('the widest marker gives nothing in public', async () => {
    const app = await appWith(privateScopeFor({ share: ['*'] }))
    const write = { repo: alice.did, collection: NOTES, rkey: 'a', record: {} }
    for (const method of ['createRecord', 'putRecord', 'deleteRecord'])
      expect(await statusOf(app, `com.atproto.repo.${method}`, write), method).toBe(403)
    expect(await statusOf(app, 'com.atproto.repo.uploadBlob', {}, 'image/png')).toBe(403)
    expect(await statusOf(app, 'network.habitat.repo.createRecord', { ...write, rkey: 'b' })).toBe(
      200,
    )
    await app.pear.deleteRecord({ collection: NOTES, rkey: 'b' })
  })

  test('each level gives what those below it do, and no more', async () => {
    const key = { collection: NOTES, rkey: 'levels' }
    const results = []
    for (const level of ['Read', 'Write', 'Share']) {
      const { pear } = await appWith(marker(`${NOTES}.private${level}`))
      const calls = [
        () => pear.getBlob(bob.did, of(bob, NOTES).cid),
        () => pear.listChanges({ collection: NOTES }),
        () => pear.shares().next(),
        () => pear.uploadBlob(bytesOf('any type'), 'text/plain'),
        () => pear.putRecord({ ...key, record: {} }),
        () => pear.putRecord({ ...key, record: {}, grantees: [bob.did] }),
        () =>
          pear
            .createRecord({ collection: NOTES, record: {}, createGranteesClique: true })
            .then(async ({ uri, clique }) => {
              await pear.deleteRecord({ collection: NOTES, rkey: uri.split('/').at(-1) })
              await pear.deleteClique(clique)
            }),
        () => pear.addPermission({ ...key, grantees: [bob.did] }),
        () => pear.deleteRecord(key),
        () => pear.setMuted(bob.did, false),
        () => pear.importRepo(new Uint8Array()),
      ]
      let allowed = ''
      for (const call of calls) allowed += { ok: 'y', ScopeMissing: '-' }[await outcome(call())]
      results.push(allowed)
    }
    expect(results).toEqual(['yyy--------', 'yyyyy---y--', 'yyyyyyyyy--'])
  })

  test('a marker reaches no other collection, even beside repo:* and every method', async () => {
    const methods = lexicons.filter(({ defs }) => defs.main).map(({ id }) => `lxm=${id}`)
    const app = await appWith(
      `${marker(`${NOTES}.privateShare`)} repo:* rpc?${methods.join('&')}&aud=*`,
    )
    const { pear } = app
    for (const owner of [alice, bob, carol]) {
      expect([
        await reads(app, of(owner, NOTES).uri),
        await reads(app, of(owner, DIARY).uri),
      ]).toEqual(['ok', 'ScopeMissing'])
      expect(await outcome(pear.getBlob(owner.did, of(owner, DIARY).cid))).toMatch(
        /Forbidden|BlobNotFound/,
      )
    }
    expect(await outcome(pear.putRecord({ collection: DIARY, record: {} }))).toBe('ScopeMissing')
    expect(await (await pear.exportRepo()).text()).not.toMatch(/diary|lineage/)
  })

  test('an app sees the cliques of its collections and its own, on any host', async () => {
    const { pear } = await appWith(marker(`${NOTES}.privateShare`))
    const unused = await alice.pear.createClique({ name: 'unused' })
    const own = await pear.createClique({ name: 'own' })
    const names = (await Array.fromAsync(pear.cliques())).map(({ name }) => name)
    expect(names.sort()).toEqual([NOTES, NOTES, NOTES, 'own'])
    for (const owner of [alice, bob, carol]) {
      expect(await pear.isMember(of(owner, NOTES).clique, dave.did)).toBe(true)
      expect(await outcome(pear.members(of(owner, DIARY).clique).next())).toMatch(
        /Forbidden|CliqueNotFound/,
      )
    }
    const add = (clique) => outcome(pear.addMembers(clique, [carol.did]))
    expect([await add(own), await add(unused), await add(of(alice, DIARY).clique)]).toEqual([
      'ok',
      'CliqueNotFound',
      'CliqueNotFound',
    ])
    // Once a member opens another collection to it, the clique no longer concerns notes alone.
    await pear.addMembers(own, [bob.did])
    await bob.pear.addPermission({ collection: DIARY, rkey: 'later', grantees: [own] })
    expect(await add(own)).toBe('ScopeMissing')
  })

  test('the same scope reads from a stock PDS', async () => {
    const app = await appWith(privateScopeFor({ read: [NOTES] }), dave)
    const { clique, cid } = of(bob, NOTES)
    expect(await listed(app, NOTES, { subjects: [bob.did] })).toEqual(['a'])
    expect(
      (await app.pear.listChanges({ collection: NOTES, subjects: [bob.did] })).changes,
    ).toHaveLength(1)
    expect(await textOf(app.pear.getBlob(bob.did, cid))).toBe(NOTES)
    expect(await Array.fromAsync(app.pear.members(clique))).toHaveLength(3)
  })

  test('only an app that may read every collection gets a service token', async () => {
    const ask = `com.atproto.server.getServiceAuth?aud=${carol.did}&lxm=network.habitat.repo.getRecord`
    for (const { scope, status } of [
      { scope: 'atproto transition:generic', status: 403 },
      { scope: privateScopeFor({ read: [NOTES] }), status: 403 },
      { scope: scopeFor({ collections: [NOTES], abilities: ['read'] }), status: 403 },
      { scope: scopeFor({ collections: ['*'], abilities: ['read'] }), status: 200 },
      { scope: privateScopeFor({ read: ['*'] }), status: 200 },
    ])
      expect(await statusOf(await appWith(scope), ask), scope).toBe(status)
  })

  test('an import from a stream gets past a stale DPoP nonce', async () => {
    const app = await appWith(privateScopeFor({ share: ['*'] }))
    const { body } = await app.pear.exportRepo()
    await app.nonces.set(hosts.main.url, 'stale')
    expect(await app.pear.importRepo(body)).toMatchObject({ records: 2 })
  })

  test('an import that would delete needs the scope to', async () => {
    const app = await appWith(
      scopeFor({ collections: ['*'], abilities: ['import'], uploads: ['*/*'] }),
    )
    const car = await (await alice.pear.exportRepo()).bytes()
    expect(await app.pear.importRepo(car)).toMatchObject({ records: 2 })
    const emptied = await rewritten(car, (manifest) => ({ ...manifest, pages: [] }), [])
    expect(await outcome(app.pear.importRepo(emptied))).toBe('ScopeMissing')
    expect(await reads(dave, of(alice, NOTES).uri)).toBe('ok')
  })
})

test('keeping fewer versions takes the level share', async () => {
  const collection = 'com.example.draft'
  const keep = async (name, keepVersions) =>
    outcome(
      (await appWith(marker(`${collection}.${name}`))).pear.configureCollection({
        collection,
        keepVersions,
      }),
    )
  expect(await keep('privateWrite', 10)).toBe('ok')
  expect(await keep('privateWrite', 9)).toBe('ScopeMissing')
  expect(await keep('privateShare', 9)).toBe('ok')
})
