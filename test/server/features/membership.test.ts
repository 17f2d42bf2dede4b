// Managers, invites, leaving and nested cliques.
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import {
  deleteAccount,
  filesHolding,
  newAccount,
  outcome,
  reads,
  useNetwork,
} from '../../support/helpers.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, clock, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy', 'mallory'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, mallory, bob, dave } = accounts
const joins = (who, { invite }) => outcome(who.pear.acceptInvite(invite))

test('a manager changes only those below them', async () => {
  const { clique } = await newTeam(alice, [bob, 'manager'], [amy, 'manager'])
  const high = await alice.pear.createInvite(clique, { role: 'manager' })
  const tries = [
    bob.pear.addMembers(clique, [mallory.did], 'manager'),
    bob.pear.createInvite(clique, { role: 'manager' }),
    bob.pear.revokeInvite(clique, high.id),
    bob.pear.addMembers(clique, [amy.did], 'reader'),
    bob.pear.removeMembers(clique, [amy.did]),
    bob.pear.removeMembers(clique, [alice.did]),
    bob.pear.addMembers(clique, [await alice.pear.createClique()]),
    amy.pear.updateClique(clique, { collections: ['com.example.other'] }),
    amy.pear.deleteClique(clique),
    mallory.pear.listInvites(clique),
  ].map(outcome)
  expect(await Promise.all(tries)).toEqual(tries.map(() => 'Forbidden'))
})

describe('an invite', () => {
  test('is used as often as it says, also by people who race for it', async () => {
    const { clique } = await newTeam(alice)
    const made = await alice.pear.createInvite(clique, { maxUses: 2 })
    expect(Date.parse(made.expiresAt) - clock.now()).toBeCloseTo(7 * 86_400_000, -5)
    expect([await joins(amy, made), await joins(amy, made)]).toEqual(['ok', 'ok'])
    expect(await alice.pear.listInvites(clique)).toMatchObject([
      { id: made.id, role: 'reader', uses: 1 },
    ])
    expect((await Promise.all([bob, dave, mallory].map((who) => joins(who, made)))).sort()).toEqual(
      ['InvalidInvite', 'InvalidInvite', 'ok'],
    )
    expect(await alice.pear.listInvites(clique)).toEqual([])
  })

  test('that is wrong, expired or revoked is refused', async () => {
    const { clique } = await newTeam(alice)
    const [brief, revoked, good] = await Promise.all(
      [{ expiresIn: 1 }, {}, {}].map((terms) => alice.pear.createInvite(clique, terms)),
    )
    await alice.pear.revokeInvite(clique, revoked.id)
    clock.advance(1000)
    const altered = [0, 23, 45].map((at) => ({
      invite:
        good.invite.slice(0, at) +
        (good.invite[at] === 'G' ? 'W' : 'G') +
        good.invite.slice(at + 1),
    }))
    for (const bad of [
      brief,
      revoked,
      ...altered,
      { invite: good.id },
      { invite: good.invite.slice(0, -4) },
    ])
      expect(await joins(bob, bad)).toBe('InvalidInvite')
    expect(await joins(bob, good)).toBe('ok')
  })

  test('dies when its maker stops being a manager', async () => {
    const { clique } = await newTeam(alice, [dave, 'manager'])
    const made = await dave.pear.createInvite(clique)
    await alice.pear.addMembers(clique, [dave.did], 'writer')
    await alice.pear.addMembers(clique, [dave.did], 'manager')
    expect(await joins(bob, made)).toBe('InvalidInvite')
  })

  test('readmits nobody who was removed or demoted after it was made', async () => {
    const { clique } = await newTeam(alice)
    const made = await alice.pear.createInvite(clique, { role: 'writer', maxUses: 9 })
    for (const who of [amy, bob, dave]) await joins(who, made)
    await alice.pear.removeMembers(clique, [amy.did])
    await alice.pear.addMembers(clique, [bob.did], 'reader')
    await dave.pear.leaveClique(clique)
    expect({ removed: await joins(amy, made), left: await joins(dave, made) }).toEqual({
      removed: 'InvalidInvite',
      left: 'ok',
    })
    await bob.pear.acceptInvite(made.invite)
    expect((await bob.pear.getClique(clique)).role).toBe('reader')
    expect(await joins(amy, await alice.pear.createInvite(clique))).toBe('ok')
  })

  test('is in no URL and no file', async () => {
    const { clique } = await newTeam(alice)
    const { invite } = await alice.pear.createInvite(clique, { maxUses: 9 })
    const urls = []
    for (const { pds } of Object.values(hosts))
      pds.server.prependListener('request', ({ url }) => urls.push(url))
    for (const who of [amy, bob, dave])
      await who.pear.describeInvite(invite).then(() => who.pear.acceptInvite(invite))
    const secret = invite.slice(0, 24)
    expect(urls.filter((url) => url.includes('acceptInvite'))).toHaveLength(5)
    expect(
      [urls.join(), JSON.stringify(await runSql(hosts.home, 'select * from invite'))].filter(
        (text) => text.includes(secret),
      ),
    ).toEqual([])
    expect(
      Object.values(hosts).flatMap(({ directory }) => filesHolding(directory, secret)),
    ).toEqual([])
  })
})

describe('nested cliques', () => {
  test('go 5 deep, pass on at most writer, and form no cycle', async () => {
    const { clique, uri } = await newTeam(alice)
    const chain = [clique]
    for (let depth = 1; depth <= 5; depth++) {
      chain.push(await alice.pear.createClique())
      await alice.pear.addMembers(chain[depth - 1], [chain[depth]], 'manager')
    }
    await alice.pear.addMembers(chain[5], [dave.did])
    expect((await dave.pear.getClique(clique)).members).toContainEqual({
      did: dave.did,
      role: 'writer',
      inherited: true,
    })
    await dave.pear.patchRecord(uri, {})
    await expect(
      alice.pear.addMembers(chain[5], [await alice.pear.createClique()]),
    ).rejects.toThrow(/at most 5 deep/)
    await expect(alice.pear.createClique({ members: [clique] })).rejects.toThrow(/at most 5 deep/)
    await expect(alice.pear.addMembers(chain[1], [clique])).rejects.toThrow(/cycle/)
    await expect(alice.pear.addMembers(clique, [await amy.pear.createClique()])).rejects.toThrow(
      /same owner/,
    )
    await expect(dave.pear.leaveClique(clique)).rejects.toThrow(/Leave that one/)
    await alice.pear.deleteClique(chain[3])
    expect(await reads(dave, uri)).toBe('Forbidden')
  })

  test('pass on a bounded number of members', async () => {
    const owner = await newAccount(hosts.home)
    const inner = await owner.pear.createClique({
      members: Array.from({ length: 1000 }, (_, i) => `did:example:${i}`),
    })
    for (let i = 0; i < 19; i++) await owner.pear.createClique({ members: [inner] })
    await expect(owner.pear.createClique({ members: [inner] })).rejects.toThrow(
      /at most 20000 members/,
    )
  })
})

test('only the owner lifts a deny: not leaving, a manager, a nested clique or a deletion', async () => {
  const { collection, uri, add } = await newTeam(
    alice,
    [amy, 'writer'],
    [bob, 'writer'],
    [dave, 'writer'],
    [mallory, 'writer'],
  )
  const inner = await alice.pear.createClique({ members: [dave.did] })
  const denied = await alice.pear.createClique({ members: [amy.did, bob.did, inner] })
  await alice.pear.addMembers(denied, [mallory.did], 'manager')
  await alice.pear.addPermission({ uri, grantees: [denied], effect: 'deny' })
  expect(await outcome(alice.pear.deleteClique(inner))).toBe('CliqueInUse')
  await amy.pear.leaveClique(denied)
  await mallory.pear.removeMembers(denied, [bob.did])
  await dave.pear.leaveClique(inner)
  expect(await Promise.all([amy, bob, dave].map((who) => reads(who, uri)))).toEqual([
    'Forbidden',
    'Forbidden',
    'Forbidden',
  ])

  await alice.pear.removeMembers(denied, [mallory.did])
  await mallory.pear.deleteRecord(uri)
  await add(alice, {}, { rkey: uri.split('/').at(-1) })
  expect([await reads(mallory, uri), await reads(amy, uri)]).toEqual(['ok', 'Forbidden'])

  await alice.pear.addPermission({ collection, grantees: [bob.did], effect: 'deny' })
  expect(await outcome(add(bob))).toBe('Forbidden')
})

test.each([
  ["the owner's host", amy],
  ['another Pear host', bob],
  ['a stock PDS', dave],
])('a member on %s follows a clique live', async (_, member) => {
  const { clique } = await newTeam(alice, [member, 'reader'])
  const calls = vi.spyOn(member.agent, 'fetchHandler')
  const live = member.pear.followClique(clique)
  onTestFinished(live.subscribe(() => {}))
  await expect.poll(() => live.current?.role).toBe('reader')
  await alice.pear.addMembers(clique, [member.did, mallory.did], 'writer')
  await expect
    .poll(() => ({ role: live.current.role, members: live.current.members.length }), {
      timeout: 5000,
    })
    .toEqual({ role: 'writer', members: 3 })
  await alice.pear.updateClique(clique, { name: 'Crew' })
  await expect.poll(() => live.current.name, { timeout: 5000 }).toBe('Crew')
  expect(calls.mock.calls.filter(([path]) => path.includes('getMembers')).length).toBeLessThan(7)
  await alice.pear.removeMembers(clique, [member.did])
  await expect
    .poll(() => ({ current: live.current, error: live.error?.error }), { timeout: 5000 })
    .toEqual({ current: undefined, error: 'Forbidden' })
})

test("deleting an account erases its invites, nestings and writers' counts", async () => {
  const owner = await newAccount(hosts.home)
  const { clique, add } = await newTeam(owner, [bob, 'writer'])
  await add(bob, { photo: await bob.pear.uploadBlob(new Uint8Array(9), 'a/b', { repo: clique }) })
  await owner.pear.createInvite(await owner.pear.createClique({ members: [clique] }))
  const tables = ['invite', 'nesting', 'writer', 'blob_upload']
  const rowsOf = (table) =>
    runSql(hosts.home, `select * from ${table} where owner = '${owner.did}'`)
  for (const table of tables) expect(await rowsOf(table), table).toHaveLength(1)
  await deleteAccount(owner)
  for (const table of tables) expect(await rowsOf(table), table).toEqual([])
})
