import assert from 'node:assert/strict'
import { compareLatency, compareThroughput, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT, toClique } from '../rig.mjs'

export default async function teams(rig) {
  const host = await Host.start(rig, 'teams')
  const [owner, member] = [await host.signUp('owner'), await host.signUp('member')]
  const newClique = async (members) =>
    (await host.call(owner, 'clique.createClique', { body: { members, collections: [NOTES] } }))
      .clique
  const create = (who, clique) =>
    host.call(who, 'repo.createRecord', {
      body: {
        repo: owner.did,
        collection: NOTES,
        record: { text: TEXT },
        grantees: [toClique(clique)],
      },
    })

  const flat = await newClique([])
  await host.call(owner, 'clique.addMembers', {
    body: { clique: { clique: flat }, members: [member.did], role: 'writer' },
  })
  let nested = flat
  for (let depth = 0; depth < 5; depth++) nested = await newClique([nested])
  const keys = []
  for (const clique of [nested, flat])
    keys.push((await create(owner, clique)).uri.split('/').at(-1))
  const gets = keys.map((rkey) =>
    host.repeatable(({ value }) => assert.equal(value.text, TEXT), member, 'repo.getRecord', {
      params: { repo: owner.did, collection: NOTES, rkey },
    }),
  )
  reportRatio(
    'A read through cliques 5 deep, against a flat one',
    await compareLatency(gets),
    'ms',
    { atMost: 1.5 },
  )

  const creates = [member, owner].map((who) => async () => assert.ok((await create(who, flat)).cid))
  reportRatio(
    "A member's create, against the owner's",
    await compareThroughput(creates),
    'a second',
    { atLeast: 0.8 },
  )
}
