import { lexicons, scopeFor } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { bytesOf, listed, outcome, reads, useNetwork } from '../../support/helpers.js'
import { signInApp } from '../../support/oauth.js'

const { accounts, hosts, plcUrl } = await useNetwork({
  hosts: {
    main: { accounts: ['alice', 'bob'] },
    other: { accounts: ['carol'], pear: { allowLegacyCredentials: true } },
  },
})
const { alice, bob, carol } = accounts
const [NOTES, DIARY] = ['com.example.note', 'com.example.diary']
const METHODS = lexicons.filter(
  ({ id, defs }) => defs.main && !/operator|internal|describeServer|exchangeTokens/.test(id),
)

const appWith = (scope, account = alice) => signInApp(plcUrl, scope, account)

const secrets = {}
for (const owner of [alice, bob, carol]) {
  const blob = await owner.pear.uploadBlob(bytesOf('diary photo'))
  const { uri } = await owner.pear.putRecord({
    collection: DIARY,
    rkey: 'a',
    record: { blob },
    grantees: [alice.did],
  })
  await owner.pear.putRecord({
    collection: NOTES,
    rkey: 'a',
    record: { blob: await owner.pear.uploadBlob(bytesOf('note photo')) },
    grantees: [alice.did],
  })
  secrets[owner.did] = { uri, blob }
}
const diaryClique = await alice.pear.createClique({ name: 'Diary readers' })
await alice.pear.addPermission({ collection: DIARY, grantees: [diaryClique] })

test('scopeFor asks for no more than is needed', () => {
  expect(scopeFor({ collections: [NOTES], abilities: ['sync', 'delete'] })).toBe(
    `atproto repo:${NOTES}?action=delete rpc:network.habitat.sync.listChanges?aud=* rpc:network.habitat.repo.deleteRecord?aud=*`,
  )
})

describe('with real tokens', () => {
  test.each([
    'atproto',
    'atproto transition:generic',
    'atproto repo:* blob:*/* rpc:network.habitat.repo.getRecord?aud=did:web:example.com%23atproto_pds',
  ])('%s gets nothing from any method', async (scope) => {
    const { session } = await appWith(scope)
    const { blob } = secrets[alice.did]
    const params = new URLSearchParams({
      repo: alice.did,
      did: alice.did,
      collection: DIARY,
      rkey: 'a',
      cid: blob.ref.$link,
      clique: diaryClique,
    })
    for (const { id, defs } of METHODS) {
      const init =
        defs.main.type === 'query'
          ? {}
          : { method: 'POST', body: '{}', headers: { 'content-type': 'application/json' } }
      const response = await session.fetchHandler(`/xrpc/${id}?${params}`, init)
      expect({ status: response.status, message: (await response.json()).message }).toEqual({
        status: 403,
        message: expect.stringContaining(`rpc:${id}?aud=*`),
      })
    }
  })

  test('an operator can admit transition:generic, which still leaves atproto alone with nothing', async () => {
    expect(
      await reads(await appWith('atproto transition:generic', carol), secrets[carol.did].uri),
    ).toBe('ok')
    expect(await reads(await appWith('atproto', carol), secrets[carol.did].uri)).toBe(
      'ScopeMissing',
    )
  })

  test('an app for one collection reaches no other through any method', async () => {
    const rpc = METHODS.map(({ id }) => `rpc:${id}?aud=*`).join(' ')
    const app = await appWith(`atproto transition:generic repo:${NOTES} blob:image/* ${rpc}`)
    const { pear } = app
    const key = { collection: DIARY, rkey: 'a' }
    const grant = { ...key, grantees: [bob.did] }
    const refused = [
      () => pear.createRecord({ collection: DIARY, record: {} }),
      () => pear.putRecord({ ...key, record: {} }),
      () => pear.deleteRecord(key),
      () => pear.applyWrites([{ create: { collection: NOTES, record: {} } }, { delete: key }]),
      () => pear.listRecords({ collection: DIARY }),
      () => pear.listChanges({ collection: DIARY }),
      () => pear.addPermission(grant),
      () => pear.removePermission(grant),
      () => pear.checkPermission({ ...key, did: bob.did }),
      () => pear.permissions({ collection: DIARY }).next(),
      () => pear.accessLog({ collection: DIARY }).next(),
      () => pear.listAccess(key),
      () => pear.listReach({ did: bob.did }),
      () => pear.setBlocked(bob.did, true),
      () => pear.deletedRecords({ collection: DIARY }).next(),
      () => pear.shares({ collection: DIARY }).next(),
      () => pear.addMembers(diaryClique, [bob.did]),
      () => pear.removeMembers(diaryClique, [bob.did]),
      () => pear.deleteClique(diaryClique),
      () => pear.uploadBlob(bytesOf('text'), 'text/plain'),
      // Homes take markers, whatever else an app holds.
      async () => {
        const answer = await app.session.fetchHandler('/xrpc/network.habitat.home.listHomes')
        if (!answer.ok) throw await answer.json()
      },
      async () => pear.importRepo(await (await alice.pear.exportRepo()).bytes()),
    ]
    for (const call of refused) expect(await outcome(call()), String(call)).toBe('ScopeMissing')

    for (const [did, { uri, blob }] of Object.entries(secrets)) {
      expect(await reads(app, uri)).toBe('ScopeMissing')
      const expected = did === alice.did ? 'BlobNotFound' : 'Forbidden'
      expect(await outcome(pear.getBlob(did, blob.ref.$link))).toBe(expected)
      expect(await outcome(pear.getBlobUrl(did, blob.ref.$link))).toBe(expected)
      const widened = new URLSearchParams({ did, cid: blob.ref.$link, collections: DIARY })
      expect(
        (await app.session.fetchHandler(`/xrpc/network.habitat.repo.getBlob?${widened}`)).ok,
      ).toBe(false)
      const { value } = await pear.getRecord(uri.replace(DIARY, NOTES))
      expect(await outcome(pear.getBlob(did, value.blob.ref.$link))).toBe('ok')
    }
    expect(
      await outcome(
        pear.createRecord({ collection: NOTES, record: { blob: secrets[alice.did].blob } }),
      ),
    ).toBe('BlobNotFound')

    const overviews = [
      JSON.stringify(await pear.describeRepo()),
      ...(await Promise.all(
        [pear.permissions(), pear.accessLog(), pear.shares()].map((all) =>
          Array.fromAsync(all).then(JSON.stringify),
        ),
      )),
      await (await pear.exportRepo()).text(),
    ]
    for (const text of overviews) {
      expect(text).toContain(NOTES)
      expect(text).not.toMatch(/diary/i)
    }
    const photo = await pear.uploadBlob(bytesOf('new photo'), 'image/png')
    expect(await outcome(pear.createRecord({ collection: NOTES, record: { photo } }))).toBe('ok')
  })

  test('a write needs its action, and a read any action', async () => {
    const methods = ['getRecord', 'listRecords', 'putRecord', 'deleteRecord']
      .map((name) => `repo.${name}`)
      .concat('permissions.addPermission')
    const aud = encodeURIComponent(`${hosts.main.did}#atproto_pds`)
    const app = await appWith(
      `atproto repo:*?action=create ${methods.map((name) => `rpc:network.habitat.${name}?aud=${aud}`).join(' ')}`,
    )
    const key = { collection: 'com.example.drop', rkey: 'a' }
    expect(await outcome(app.pear.putRecord({ ...key, record: {} }))).toBe('ok')
    expect(await listed(app, key.collection)).toEqual(['a'])
    expect(await outcome(app.pear.putRecord({ ...key, record: {} }))).toBe('ScopeMissing')
    expect(await outcome(app.pear.deleteRecord(key))).toBe('ScopeMissing')
    expect(await outcome(app.pear.addPermission({ ...key, grantees: [bob.did] }))).toBe(
      'ScopeMissing',
    )
  })
})
