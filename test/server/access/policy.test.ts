// The table in docs/permissions.md, as calls: each action by each role, in a team of its own.
import { describe, expect, test } from 'vitest'
import { bytesOf, newAccount, outcome, useNetwork } from '../../support/helpers.js'
import { newTeam } from '../../support/team.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'max', 'ivy'] } },
})
const { alice, max, ivy } = accounts
const LADDER = ['stranger', 'reader', 'contributor', 'writer', 'manager', 'owner']
const someone = await newAccount(hosts.main)

/** `max` is a manager and `ivy` a reader. The caller has written `own`, and had their role set after that. */
async function teamWith(caller, role) {
  const team = await newTeam(alice, [max, 'manager'], [ivy, 'reader'], [caller, 'writer'])
  const { clique, collection, uri, add } = team
  await alice.pear.configureCollection({ collection, keepVersions: 5 })
  const own = await add(caller)
  const { cid } = await alice.pear.getRecord(uri)
  await alice.pear.putRecord({ uri, record: { text: 'Oat milk' } })
  const deleted = await add(alice)
  await alice.pear.deleteRecord(deleted.uri)
  if (role === 'stranger') await alice.pear.removeMembers(clique, [caller.did])
  else if (role !== 'owner') await alice.pear.addMembers(clique, [caller.did], role)
  return { ...team, own, cid, deleted, caller, pear: caller.pear }
}

const revoking =
  (role) =>
  async ({ pear, clique }) =>
    pear.revokeInvite(clique, (await alice.pear.createInvite(clique, { role })).id)

const ACTIONS = [
  ['read a record', 'reader', ({ pear, uri }) => pear.getRecord(uri)],
  ['list the members', 'reader', ({ pear, clique }) => pear.getClique(clique)],
  ['create a record', 'contributor', ({ add, caller }) => add(caller)],
  [
    'upload a blob',
    'contributor',
    ({ pear, clique }) => pear.uploadBlob(bytesOf('a'), 'a/b', { repo: clique }),
  ],
  [
    'change their own record',
    'contributor',
    ({ pear, own }) => pear.patchRecord(own.uri, { set: { a: 1 } }),
  ],
  ['delete their own record', 'contributor', ({ pear, own }) => pear.deleteRecord(own.uri)],
  [
    "change another's record",
    'writer',
    ({ pear, uri }) => pear.patchRecord(uri, { set: { a: 1 } }),
  ],
  ['list versions', 'writer', ({ pear, uri }) => Array.fromAsync(pear.versions(uri))],
  ['restore a version', 'writer', ({ pear, uri, cid }) => pear.restoreVersion(uri, cid)],
  [
    'undo a deletion',
    'writer',
    ({ pear, deleted }) => pear.restoreVersion(deleted.uri, deleted.cid, { inClique: true }),
  ],
  [
    'share a record',
    'owner',
    ({ pear, uri }) => pear.putRecord({ uri, record: {}, grantees: [ivy.did] }),
  ],
  ["delete another's record", 'writer', ({ pear, uri }) => pear.deleteRecord(uri)],
  [
    'add a writer',
    'manager',
    ({ pear, clique }) => pear.addMembers(clique, ['did:example:new'], 'writer'),
  ],
  ['remove a reader', 'manager', ({ pear, clique }) => pear.removeMembers(clique, [ivy.did])],
  [
    'invite a writer',
    'manager',
    ({ pear, clique }) => pear.createInvite(clique, { role: 'writer' }),
  ],
  ['list the invites', 'manager', ({ pear, clique }) => pear.listInvites(clique)],
  ["revoke a writer's invite", 'manager', revoking('writer')],
  [
    'add a manager',
    'owner',
    ({ pear, clique }) => pear.addMembers(clique, ['did:example:new'], 'manager'),
  ],
  [
    'invite a manager',
    'owner',
    ({ pear, clique }) => pear.createInvite(clique, { role: 'manager' }),
  ],
  ["revoke a manager's invite", 'owner', revoking('manager')],
  ['demote a manager', 'owner', ({ pear, clique }) => pear.addMembers(clique, [max.did], 'reader')],
  ['remove a manager', 'owner', ({ pear, clique }) => pear.removeMembers(clique, [max.did])],
  [
    'nest a clique',
    'owner',
    async ({ pear, clique }) => pear.addMembers(clique, [await alice.pear.createClique()]),
  ],
  ['rename the clique', 'owner', ({ pear, clique }) => pear.updateClique(clique, { name: 'New' })],
  ['delete the clique', 'owner', ({ pear, clique }) => pear.deleteClique(clique)],
]

describe.each(LADDER)('a %s', (role) => {
  const cases = ACTIONS.map(([action, least, call]) => {
    const isAllowed = LADDER.indexOf(role) >= LADDER.indexOf(least)
    return {
      action,
      call,
      verb: isAllowed ? 'may' : 'may not',
      expected: isAllowed ? 'ok' : 'Forbidden',
    }
  })

  test.each(cases)('$verb $action', async ({ call, expected }) => {
    const team = await teamWith(role === 'owner' ? alice : someone, role)
    expect(await outcome(call(team))).toBe(expected)
    // A role in an earlier team would let them upload.
    await outcome(alice.pear.deleteClique(team.clique))
  })
})
