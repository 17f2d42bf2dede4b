// What a manager can and cannot do to invites and to the access log.
import { describe, expect, test } from 'vitest'
import { newAccount, outcome, reads, useNetwork } from '../../support/helpers.js'
import { runSql } from '../../support/store.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'max', 'carol', 'ivy'] } },
})
const { alice, max, carol, ivy } = accounts
const madeUp = (count, from = 0) =>
  Array.from({ length: count }, (_, i) => `did:example:${from + i}`)
const inviteTo = async (clique, role) =>
  (await alice.pear.createInvite(clique, { role, maxUses: 5 })).invite
const accepts = (who, invite) => outcome(who.pear.acceptInvite(invite))

async function nestedTeam() {
  const team = await newTeam(alice, [max, 'manager'], [carol, 'writer'])
  const [middle, inner] = [await alice.pear.createClique(), await alice.pear.createClique()]
  await alice.pear.addMembers(team.clique, [middle], 'writer')
  await alice.pear.addMembers(middle, [inner], 'writer')
  return { ...team, inner }
}

describe('an older invite to a nested clique', () => {
  test.each([
    ['the owner removes', ({ clique }) => alice.pear.removeMembers(clique, [carol.did])],
    ['a manager removes', ({ clique }) => max.pear.removeMembers(clique, [carol.did])],
    ['a manager demotes', ({ clique }) => max.pear.addMembers(clique, [carol.did], 'reader')],
  ])('gives nothing back to someone whom %s', async (_, narrow) => {
    const team = await nestedTeam()
    const invite = await inviteTo(team.inner, 'writer')
    await narrow(team)
    expect(await accepts(carol, invite)).toBe('InvalidInvite')
    expect(await accepts(ivy, invite)).toBe('ok')
  })

  test('still serves someone who left', async () => {
    const { clique, inner, uri } = await nestedTeam()
    const invite = await inviteTo(inner, 'writer')
    await carol.pear.leaveClique(clique)
    await carol.pear.acceptInvite(invite)
    expect(await reads(carol, uri)).toBe('ok')
  })

  test('is not narrowed when a manager removes someone who was no member', async () => {
    const { clique, inner } = await nestedTeam()
    const invite = await inviteTo(inner, 'writer')
    await max.pear.removeMembers(clique, [ivy.did])
    expect(await accepts(ivy, invite)).toBe('ok')
  })

  test('gives nothing back to someone who was in it only through another nested clique', async () => {
    const { clique, inner } = await nestedTeam()
    const sibling = await alice.pear.createClique({ members: [ivy.did] })
    await alice.pear.addMembers(clique, [sibling], 'writer')
    const invite = await inviteTo(inner, 'writer')
    await alice.pear.removeMembers(sibling, [ivy.did])
    expect(await accepts(ivy, invite)).toBe('InvalidInvite')
  })

  test('gives nothing back to someone who was removed while also in the nested clique', async () => {
    const { clique, inner } = await nestedTeam()
    const invite = await inviteTo(inner, 'writer')
    await carol.pear.acceptInvite(invite)
    await max.pear.removeMembers(clique, [carol.did])
    await carol.pear.leaveClique(inner)
    expect(await accepts(carol, invite)).toBe('InvalidInvite')
  })

  test('is not deleted by a manager who names a crowd of strangers', async () => {
    const { clique, inner } = await nestedTeam()
    const invite = await inviteTo(inner, 'writer')
    for (const from of [0, 1000]) await max.pear.removeMembers(clique, madeUp(1000, from))
    expect(await accepts(ivy, invite)).toBe('ok')
  })

  test('never stands in the way of a removal, even when it can bar no more', async () => {
    const { clique, inner, uri } = await nestedTeam()
    const invite = await inviteTo(inner, 'writer')
    await max.pear.addMembers(clique, madeUp(1000))
    await max.pear.removeMembers(clique, madeUp(1000))
    await max.pear.removeMembers(clique, [carol.did])
    expect(await accepts(carol, invite)).toBe('InvalidInvite')
    expect(await reads(carol, uri)).toBe('Forbidden')
  })
})

describe('a manager', () => {
  test("neither bars nor overflows the owner's invite for a manager", async () => {
    const { clique } = await newTeam(alice, [max, 'manager'])
    const invite = await inviteTo(clique, 'manager')
    await max.pear.removeMembers(clique, madeUp(1000))
    await max.pear.removeMembers(clique, [ivy.did])
    expect(await accepts(ivy, invite)).toBe('ok')
  })

  test('of a nested clique does not narrow the invites of the one around it', async () => {
    const [outer, inner] = [await alice.pear.createClique(), await alice.pear.createClique()]
    await alice.pear.addMembers(outer, [inner])
    await alice.pear.addMembers(inner, [max.did], 'manager')
    const invite = await inviteTo(outer, 'writer')
    await max.pear.addMembers(inner, [ivy.did])
    await max.pear.removeMembers(inner, [ivy.did])
    expect(await accepts(ivy, invite)).toBe('ok')
  })

  const invites = (who, clique, count) =>
    Promise.all(Array.from({ length: count }, () => outcome(who.pear.createInvite(clique))))
  const accepted = async (...args) => (await invites(...args)).filter((one) => one === 'ok').length

  test("leaves half of a clique's invites to the owner", async () => {
    const { clique } = await newTeam(alice, [max, 'manager'])
    expect(await accepted(max, clique, 100)).toBe(50)
    expect(await accepted(alice, clique, 51)).toBe(50)
  })

  test('leaves half of the invites of nested cliques to the owner', async () => {
    const owner = await newAccount(hosts.main)
    const outer = await owner.pear.createClique()
    let count = 0
    for (let i = 0; i < 11; i++) {
      const inner = await owner.pear.createClique()
      await owner.pear.addMembers(outer, [inner])
      await owner.pear.addMembers(inner, [max.did], 'manager')
      count += await accepted(max, inner, 46)
    }
    expect(count).toBe(500)
    expect(await accepted(owner, outer, 1)).toBe(1)
  })

  test("pushes only their own events out of the owner's log", async () => {
    const owner = await newAccount(hosts.main)
    const { clique } = await newTeam(owner, [max, 'manager'])
    await max.pear.addMembers(clique, madeUp(1000))
    // As a hundred more such calls would leave it.
    await runSql(
      hosts.main,
      `with recursive round(n) as (select 1 union all select n + 1 from round where n < 100)
      insert into access_event (owner, at, id, actor, action, collection, uri, is_read)
      select owner, at + n, id, actor, action, collection, uri, 0 from access_event, round
      where owner = '${owner.did}' and actor = '${max.did}'`,
    )
    const counts = async () => {
      const select = `select actor, count(*) as n from access_event where owner = '${owner.did}' group by actor`
      return Object.fromEntries(
        (await runSql(hosts.main, select)).map(({ actor, n }) => [actor, Number(n)]),
      )
    }
    const before = await counts()
    await hosts.main.pear.sweep()
    expect(before).toEqual({ [owner.did]: 2, [max.did]: 101_000 })
    expect(await counts()).toEqual({ [owner.did]: 2, [max.did]: 100_000 })
  })
})
