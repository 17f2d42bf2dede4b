// The client's methods for who reaches what, for an account and for a steward on a stock PDS.
import { PearClient, cliqueOwner } from 'pear-pds/client'
import { describe, expect, test } from 'vitest'
import { newAccount, newCollection, outcome, reads, useNetwork } from '../support/helpers.js'

const { hosts, accounts, plcUrl } = await useNetwork({
  homeHost: 'main',
  hosts: {
    main: { accounts: ['alice', 'bob'] },
    stock: { accounts: ['sam'], pear: false },
  },
})
const { alice, bob, sam } = accounts
const all = Array.fromAsync

describe.each([
  ['an account', alice, false],
  ['a steward', sam, true],
])('for %s', (_, account, isHome) => {
  const { pear } = account
  async function shared() {
    const collection = newCollection()
    const repo = isHome ? await pear.createHome({ collections: [collection] }) : undefined
    const { uri } = await pear.createRecord({ repo, collection, record: {}, grantees: [bob.did] })
    return { repo, collection, uri }
  }

  test('listAccess and listReach tell who reaches a record', async () => {
    const { repo, collection, uri } = await shared()
    const { people } = await pear.listAccess({ uri })
    expect(people).toContainEqual(expect.objectContaining({ did: bob.did, reason: 'record' }))
    const { reach } = await pear.listReach({ repo, did: bob.did })
    expect(reach).toContainEqual(expect.objectContaining({ collection, role: 'reader' }))
  })

  test('setBlocked shuts out, blocked lists, and lifting gives back', async () => {
    const { repo, uri } = await shared()
    await pear.setBlocked(bob.did, true, { repo })
    expect(await reads(bob, uri)).toBe('Forbidden')
    expect(await all(pear.blocked({ repo }))).toMatchObject([{ did: bob.did }])
    await pear.setBlocked(bob.did, false, { repo })
    expect(await reads(bob, uri)).toBe('ok')
  })

  test('deletedRecords gives what restoreVersion takes', async () => {
    const { repo, collection, uri } = await shared()
    await pear.configureCollection({ repo, collection, keepVersions: 1 })
    await pear.deleteRecord(uri)
    const [deleted] = await all(pear.deletedRecords({ repo, collection }))
    await pear.restoreVersion(deleted.uri, deleted.cid)
    expect(await reads(account, uri)).toBe('ok')
  })

  test('only removes one entry, and grantee, did and uri filter', async () => {
    const { repo, collection, uri } = await shared()
    const clique = await pear.createClique({ repo, name: 'Choir' })
    expect(cliqueOwner(clique)).toBe(repo ?? account.did)
    await pear.addPermission({ repo, collection, grantees: [bob.did, clique] })
    await pear.removePermission({ repo, collection, grantees: [bob.did], only: true })
    expect(await reads(bob, uri)).toBe('ok')
    expect(await all(pear.permissions({ repo, grantee: clique }))).toMatchObject([{ collection }])
    expect(await all(pear.accessLog({ repo, did: bob.did, uri }))).toMatchObject([
      { action: 'read', uri },
      { action: 'allow', uri },
    ])
    const { cliques } = await pear.listAccessLog({ repo, collection })
    expect(cliques).toEqual([{ clique, name: 'Choir' }])
  })
})

test('someone with no home yet has empty lists, and gets no home by asking', async () => {
  const { pear } = await newAccount(hosts.stock)
  const collection = newCollection()
  expect(await all(pear.blocked())).toEqual([])
  expect(await all(pear.deletedRecords({ collection }))).toEqual([])
  expect((await pear.listAccess({ collection })).people).toEqual([])
  expect((await pear.listReach({ did: bob.did })).reach).toEqual([])
  expect(await pear.listHomes()).toEqual([])
})

test.each([
  ['an account', false],
  ['a home', true],
])('a host without the feature is sent nothing about %s', async (_, isHome) => {
  const collection = newCollection()
  const repo = isHome ? await alice.pear.createHome({ collections: [collection] }) : undefined
  const withoutPeople = async (url, response) => {
    if (!String(url).includes('describeServer')) return response
    const { features, ...rest } = await response.json()
    const older = Response.json({ ...rest, features: features.filter((one) => one !== 'people') })
    return Object.defineProperty(older, 'url', { value: response.url })
  }
  const pear = new PearClient(
    {
      did: alice.did,
      fetchHandler: async (path, init) =>
        withoutPeople(path, await alice.agent.fetchHandler(path, init)),
    },
    {
      homeHost: hosts.main.url,
      plcUrl,
      fetch: async (url, init) => withoutPeople(url, await fetch(url, init)),
    },
  )
  const calls = [
    () => pear.listAccess({ repo, collection }),
    () => pear.listReach({ repo, did: bob.did }),
    () => pear.setBlocked(bob.did, true, { repo }),
    () => pear.blocked({ repo }).next(),
    () => pear.deletedRecords({ repo, collection }).next(),
    () => pear.removePermission({ repo, collection, grantees: [bob.did], only: true }),
    () => pear.permissions({ repo, grantee: bob.did }).next(),
    () => pear.accessLog({ repo, did: bob.did }).next(),
    () => pear.accessLog({ repo, uri: `habitat://${alice.did}/${collection}/a` }).next(),
  ]
  for (const call of calls) expect(await outcome(call()), String(call)).toBe('HostTooOld')
  expect(await outcome(pear.removePermission({ repo, collection, grantees: [bob.did] }))).toBe('ok')
})
