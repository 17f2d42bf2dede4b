import { expect, test } from 'vitest'
import {
  bytesOf,
  get,
  index,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { newGroup } from '../../support/homes.js'
import { exportOf } from '../../support/moving.js'
import { setBlocked } from '../../support/people.js'
import { cli } from '../../support/process.js'
import { caughtUp, ownSocket } from '../../support/socket.js'
import { runSql } from '../../support/store.js'

const { hosts } = await useNetwork({
  hosts: { main: { pear: { homes: 'on' } }, other: {}, stock: { pear: false } },
})
const { main, other, stock } = hosts

/** `ex` manages a clique of the owner's, and reaches one record through it and one by name. */
async function household(exHost = main) {
  const [owner, ex, friend] = [
    await newAccount(main),
    await newAccount(exHost),
    await newAccount(main),
  ]
  const collection = newCollection()
  await owner.pear.configureCollection({ collection, keepVersions: 5 })
  const clique = await owner.pear.createClique({ members: [friend.did], collections: [collection] })
  await owner.pear.addMembers(clique, [ex.did], 'manager')
  const blob = await owner.pear.uploadBlob(bytesOf(collection))
  const put = async (rkey, grantee) =>
    (await owner.pear.putRecord({ collection, rkey, record: { blob, n: 1 }, grantees: [grantee] }))
      .uri
  const uris = [await put('a', clique), await put('b', ex.did)]
  return { owner, ex, friend, collection, clique, cid: blob.ref.$link, uris, put }
}

test.each([
  ['this host', main],
  ['another Pear host', other],
  ['a stock PDS', stock],
])(
  'a blocked account on %s gets nothing by any route, until the block is lifted',
  async (_, host) => {
    const { owner, ex, friend, collection, clique, cid, uris, put } = await household(host)
    uris.push(await put('c', 'anyone'))
    await index(owner, collection, ['n'])
    const { url } = await ex.pear.getBlobUrl(owner.did, cid)
    const subjects = [owner.did]
    const attempts = async () => ({
      reads: await Promise.all(uris.map((uri) => reads(ex, uri))),
      list: await listed(ex, collection, { subjects }),
      query: (await ex.pear.queryRecords({ collection, subjects, where: { n: 1 } })).records.length,
      count: (await ex.pear.countRecords({ collection, subjects })).count,
      link: (await fetch(url)).status,
      others: await Promise.all(
        [
          ex.pear.getBlob(owner.did, cid),
          ex.pear.versions(uris[0]).next(),
          ex.pear.patchRecord(uris[0], { set: { n: 1 } }),
          ex.pear.uploadBlob(bytesOf('x'), 'text/plain', { repo: owner.did }),
          ex.pear.getClique(clique),
          ex.pear.addMembers(clique, [friend.did]),
        ].map(outcome),
      ),
    })
    const open = await attempts()
    expect([open.list.length, new Set(open.others)]).toEqual([3, new Set(['ok'])])

    await setBlocked(owner, ex, true)
    expect(await attempts()).toEqual({
      reads: Array(3).fill('Forbidden'),
      list: [],
      query: 0,
      count: 0,
      link: 403,
      others: Array(6).fill('Forbidden'),
    })
    expect(await outcome(ex.pear.createRecord({ clique, collection, record: {} }))).toBe(
      'Forbidden',
    )
    expect(await reads(friend, uris[0])).toBe('ok')
    await setBlocked(owner, ex, false)
    expect(await attempts()).toEqual(open)
  },
)

test('a block empties a waiting feed on a socket at once, and lifting it fills it again', async () => {
  const { owner, ex, collection } = await household()
  const socket = await ownSocket(ex)
  const actionsAfter = async (blocked) => {
    const answer = (await caughtUp(socket, { collection }))()
    await setBlocked(owner, ex, blocked)
    return (await answer).output.changes.map(({ action }) => action)
  }
  expect(await actionsAfter(true)).toEqual(['reset'])
  expect(await actionsAfter(false)).toEqual(['put', 'put'])
})

test('a feed that holds only what names its reader is emptied too', async () => {
  const { owner, ex, collection, clique } = await household()
  await owner.pear.removeMembers(clique, [ex.did])
  const replica = new ManualReplica(ex, { collection })
  expect(await replica.catchUp()).toEqual(['put b'])
  await setBlocked(owner, ex, true)
  expect(await replica.catchUp()).toEqual(['reset'])
})

test.each([
  ['this host', main],
  ['another', other],
])(
  "they are in none of the owner's cliques, also for what a member on %s shares with those",
  async (_, host) => {
    const { owner, ex, friend, collection, clique } = await household()
    const sharer = await newAccount(host)
    await owner.pear.addMembers(clique, [sharer.did])
    const { uri } = await sharer.pear.createRecord({ collection, record: {}, grantees: [clique] })
    expect(await reads(ex, uri)).toBe('ok')
    const before = (await get(friend, 'clique.getMembers', { clique })).json

    await setBlocked(owner, ex, true)
    expect(await reads(ex, uri)).toBe('Forbidden')
    expect((await get(ex, 'clique.listCliques')).json.cliques).toEqual([])
    const after = (await get(friend, 'clique.getMembers', { clique })).json
    expect(after.members).toEqual(before.members.filter((did) => did !== ex.did))
    expect(after.revision).not.toBe(before.revision)
    expect((await get(friend, 'clique.listCliques')).json.cliques).toMatchObject([
      { memberCount: 3 },
    ])
  },
)

test('they can accept no invite, their own invites stop working, and no manager can let them in', async () => {
  const { owner, ex, friend, clique, uris } = await household()
  const theirs = await ex.pear.createInvite(clique)
  const open = await owner.pear.createInvite(clique, { maxUses: 5 })
  await owner.pear.addMembers(clique, [friend.did], 'manager')
  await setBlocked(owner, ex, true)
  expect(await outcome(ex.pear.acceptInvite(open.invite))).toBe('InvalidInvite')
  expect(await outcome((await newAccount(main)).pear.acceptInvite(theirs.invite))).toBe(
    'InvalidInvite',
  )
  await friend.pear.addMembers(clique, [ex.did])
  await setBlocked(friend, ex, false)
  expect(await reads(ex, uris[0])).toBe('Forbidden')
})

test('they are not told of what is shared meanwhile, and are once the block is lifted', async () => {
  const { owner, ex } = await household(other)
  const later = newCollection()
  await setBlocked(owner, ex, true)
  await owner.pear.putRecord({ collection: later, rkey: 'a', record: {}, grantees: [ex.did] })
  const waiting = () =>
    runSql(main, `select 1 from outbox where owner = '${owner.did}' and due_at is not null`)
  await expect.poll(waiting).toEqual([])
  expect((await get(ex, 'inbox.listShares', { collection: later })).json.shares).toEqual([])
  await setBlocked(owner, ex, false)
  await expect.poll(() => listed(ex, later)).toEqual(['a'])
})

test("they are not told of what a member shares with the owner's clique either, until it is lifted", async () => {
  const { owner, ex, friend, clique } = await household(other)
  const later = newCollection()
  await setBlocked(owner, ex, true)
  await friend.pear.putRecord({ collection: later, rkey: 'a', record: {}, grantees: [clique] })
  await expect
    .poll(() =>
      runSql(
        main,
        "select 1 from outbox where due_at is not null and attempts = 0 and owner <> ''",
      ),
    )
    .toEqual([])
  expect((await get(ex, 'inbox.listShares', { collection: later })).json.shares).toEqual([])
  await setBlocked(owner, ex, false)
  await expect.poll(() => listed(ex, later)).toEqual(['a'])
})

test('their own listAccess does not show who is in a clique that they once shared with', async () => {
  const { owner, ex, collection, clique } = await household()
  await ex.pear.putRecord({ collection, rkey: 'a', record: {}, grantees: [clique] })
  const page = async () =>
    (await get(ex, 'permissions.listAccess', { collection, rkey: 'a', limit: 1 })).json
  expect(await page()).toHaveProperty('cursor')
  await setBlocked(owner, ex, true)
  expect(await page()).toEqual({ people: [expect.objectContaining({ did: ex.did })], refused: [] })
})

test.each([
  ['this host', main],
  ['another Pear host', other],
])('a blocked member on %s can leave, and is answered as a stranger is', async (_, host) => {
  const { owner, ex, collection, clique, uris } = await household(host)
  const outer = await owner.pear.createClique({ members: [clique] })
  await owner.pear.addPermission({ collection, rkey: 'b', grantees: [clique], effect: 'deny' })
  await setBlocked(owner, ex, true)
  const leave = async (who, id) => {
    const { status, json } = await post(who, 'clique.leaveClique', { clique: { clique: id } })
    return { status, json }
  }
  const places = async () =>
    (await owner.pear.listReach({ did: ex.did })).cliques.map((one) => one.clique).sort()
  const refusal = await leave(await newAccount(host), clique)
  expect(refusal.status).toBe(403)

  // A member would be told to leave the inner clique first.
  expect(await leave(ex, outer)).toEqual(refusal)
  expect(await places()).toEqual([clique, outer].sort())
  expect(await leave(ex, clique)).toEqual(refusal)
  expect(await places()).toEqual([])
  await setBlocked(owner, ex, false)
  // The second is shared with them by name, but they have kept the clique's deny.
  expect([await reads(ex, uris[0]), await reads(ex, uris[1])]).toEqual(['Forbidden', 'Forbidden'])
})

test('a block is listed and logged, and names neither the owner nor a steward', async () => {
  const { owner, ex } = await household()
  await setBlocked(owner, ex, true)
  expect((await get(owner, 'permissions.listBlocked')).json.blocked).toMatchObject([
    { did: ex.did },
  ])
  const [event] = (await get(owner, 'permissions.listAccessLog')).json.events
  expect(event).toMatchObject({ action: 'block', subject: ex.did })
  expect(
    (await post(owner, 'permissions.setBlocked', { did: owner.handle, blocked: true })).status,
  ).toBe(400)

  const { founder, member, home, read } = await newGroup(stock, main)
  const block = ({ did }) =>
    outcome(founder.post('permissions.setBlocked', { repo: home, did, blocked: true }))
  expect([await block(founder), await block(member)]).toEqual(['InvalidRequest', 'ok'])
  expect(await outcome(read(member, 'shared'))).toBe('Forbidden')
  expect(await outcome(founder.post('home.setStewards', { home, stewards: [member.did] }))).toBe(
    'NotAMember',
  )
})

test('an older export neither lifts a later block, nor brings back one that was lifted', async () => {
  const { owner, ex, uris } = await household()
  const before = await exportOf(owner)
  await setBlocked(owner, ex, true)
  const during = await exportOf(owner)
  await owner.pear.importRepo(before)
  expect(await reads(ex, uris[1])).toBe('Forbidden')
  await setBlocked(owner, ex, false)
  await owner.pear.importRepo(during)
  expect(await reads(ex, uris[1])).toBe('ok')
})

test('a block survives the restore of a backup from before it', async () => {
  const { owner, ex, uris } = await household()
  const folder = `${main.directory}-backup`
  expect((await cli(['backup', folder], main.env)).code).toBe(0)
  await setBlocked(owner, ex, true)
  await main.stop()
  expect((await cli(['db', 'restore', folder], main.env)).stdout).toContain('1 revocations')
  await main.start()
  expect(await reads(ex, uris[1])).toBe('Forbidden')
})
