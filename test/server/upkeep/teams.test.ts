// Roles, nestings, authors and invites, through moves, backups and copies.
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import {
  bytesOf,
  isPostgres,
  newAccount,
  outcome,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { Traveller, exportOf } from '../../support/moving.js'
import { cli } from '../../support/process.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    aaa: {},
    bbb: {},
    kept: {},
    lite: { pear: { databaseUrl: '' } },
    far: { accounts: ['bob', 'carol', 'dave', 'erin'] },
  },
})
const { bob, carol, dave, erin } = accounts

async function furnished(host) {
  const owner = await newAccount(host)
  const team = await newTeam(owner, [bob, 'manager'], [dave, 'writer'])
  const { clique, collection, add } = team
  const inner = await owner.pear.createClique({ members: [carol.did] })
  await owner.pear.addMembers(clique, [inner], 'contributor')
  await add(carol, {
    photo: await carol.pear.uploadBlob(bytesOf('photo'), 'a/b', { repo: clique }),
  })
  await bob.pear.patchRecord(team.uri, { set: { done: true } })
  await owner.pear.addPermission({
    collection,
    rkey: 'open',
    grantees: ['anyone'],
    role: 'contributor',
  })
  await owner.pear.addPermission({ collection, grantees: [bob.did], role: 'writer' })
  const { invite, id } = await bob.pear.createInvite(clique, { role: 'writer', maxUses: 5 })
  await owner.pear.removeMembers(clique, [dave.did])
  const owners = await owner.pear.createInvite(clique)
  async function state() {
    const { pear } = owner
    const lists = await Promise.all(
      [pear.records({ collection }), pear.permissions(), pear.cliques()].map((list) =>
        Array.fromAsync(list),
      ),
    )
    return [
      ...lists,
      { ...(await pear.getClique(clique)), revision: '' },
      await pear.listInvites(clique),
      (await pear.describeRepo()).usage,
    ]
  }
  async function narrow() {
    for (const one of [id, owners.id]) await owner.pear.revokeInvite(clique, one)
    await owner.pear.addMembers(clique, [bob.did], 'contributor')
    await owner.pear.removeMembers(clique, [inner])
    await owner.pear.addPermission({ collection, grantees: [bob.did], role: 'reader' })
    await owner.pear.updateClique(clique, { collections: [] })
  }
  return { ...team, owner, invite, state, narrow }
}

async function expectInviteWorks({ invite }) {
  await expect.poll(() => outcome(dave.pear.acceptInvite(invite))).toBe('InvalidInvite')
  expect(await outcome(erin.pear.describeInvite(invite))).toBe('ok')
}

test('a move carries them, and a move back carries what was narrowed', async () => {
  const team = await furnished(hosts.aaa)
  const trip = new Traveller(team.owner)
  const before = await team.state()
  await trip.moveTo(hosts.bbb)
  expect(await team.state()).toEqual(before)
  await expectInviteWorks(team)
  await team.add(carol)

  const old = await exportOf(team.owner)
  await team.narrow()
  const narrowed = await team.state()
  await team.owner.pear.importRepo(old)
  expect(await team.state()).toEqual(narrowed)
  await trip.moveTo(hosts.aaa)
  expect(await team.state()).toEqual(narrowed)
  expect((await cli(['doctor'], hosts.aaa.env)).code).toBe(0)
})

test('a restore brings them back, but nothing that was narrowed since', async () => {
  const host = hosts.kept
  const [same, changed] = [await furnished(host), await furnished(host)]
  const folder = join(dirname(host.directory), 'backup')
  expect((await cli(['backup', folder], host.env)).code).toBe(0)
  await changed.narrow()
  const before = [await same.state(), await changed.state()]
  await host.stop()
  expect((await cli(['db', 'restore', folder], host.env)).code).toBe(0)
  await host.start()
  expect([await same.state(), await changed.state()]).toEqual(before)
  await expectInviteWorks(same)
  expect(await reads(carol, changed.uri)).toBe('Forbidden')
})

test.runIf(isPostgres)('db copy carries them', async () => {
  const host = hosts.lite
  const team = await furnished(host)
  const before = await team.state()
  await host.stop()
  expect((await cli(['db', 'copy'], host.env)).code).toBe(0)
  host.options.pear = {}
  await host.start()
  expect(await team.state()).toEqual(before)
  await expectInviteWorks(team)
})
