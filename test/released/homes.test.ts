import { expect, test } from 'vitest'
import { get, listed, newAccount, outcome, useNetwork } from '../support/helpers.js'
import { newGroup } from '../support/homes.js'
import { FIRST, SECOND, loadRelease } from '../support/released.js'

const [first, second] = [await loadRelease(FIRST), await loadRelease(SECOND)]
const { hosts } = await useNetwork({
  hosts: second
    ? {
        main: { pear: { homes: 'on' } },
        stock: { pear: false },
        first: { pear: false },
        second: { pear: false },
      }
    : {},
})

async function userOf(release, host) {
  const account = await newAccount(host)
  await release.serve(host)
  return release.withClient(account)
}

test.skipIf(!second)(
  "someone on the second release joins a home's clique, reads, writes and shares with it",
  async () => {
    const { founder, member, home, clique, collection } = await newGroup(hosts.stock, hosts.main)
    const user = await userOf(second, hosts.second)
    const { invite } = await founder.post('clique.createInvite', {
      clique: { clique },
      role: 'writer',
    })
    await user.pear.acceptInvite(invite)
    await expect.poll(() => listed(user, collection)).toEqual(['shared'])
    const { uri } = await user.pear.createRecord({
      repo: home,
      collection,
      record: {},
      grantees: [clique],
    })
    expect(await user.pear.getRecord(uri)).toMatchObject({ createdBy: user.did, clique })
    expect((await get(user, 'clique.listCliques')).json.cliques).toMatchObject([
      { clique, role: 'writer' },
    ])
    expect((await get(user, 'clique.getMembers', { clique })).json.members).toEqual(
      [founder.did, member.did, user.did].sort(),
    )

    const own = await user.pear.createRecord({ collection, record: {}, grantees: [clique] })
    const read = () => outcome(member.account.pear.getRecord(own.uri))
    expect(await read()).toBe('ok')
    await founder.post('clique.removeMembers', { clique: { clique }, members: [member.did] })
    expect(await read()).toBe('Forbidden')
  },
)

test.skipIf(!first)(
  "someone on the first release is told of a home's share, and reads it",
  async () => {
    const { founder, clique, collection } = await newGroup(hosts.stock, hosts.main)
    const user = await userOf(first, hosts.first)
    await founder.post('clique.addMembers', { clique: { clique }, members: [user.did] })
    await expect.poll(() => listed(user, collection)).toEqual(['shared'])
  },
)
