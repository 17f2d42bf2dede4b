// What one clique costs its member, beside an owner's other records.
import assert from 'node:assert/strict'
import { duration, interleave, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT, toClique } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

const IN_CLIQUE = 200

/** The member is in a clique with `others` records all along, and may join a small one. */
async function storeOf(rig, others) {
  const host = await Host.start(rig, `cliques${others}`)
  const [owner, member] = [await host.signUp('owner'), await host.signUp('member')]
  await seed(host, (as) =>
    as(owner.did, async ({ record, grant, clique }) => {
      const large = await clique([member.did])
      for (let i = 0; i < others; i++) await record(keyAt(i)).then(() => grant(keyAt(i), large))
    }),
  )
  const post = (method, body) => host.call(owner, method, { body })
  const { clique } = await post('clique.createClique', { collections: [NOTES] })
  const write = {
    $type: 'network.habitat.repo.applyWrites#create',
    collection: NOTES,
    record: { text: TEXT },
    grantees: [toClique(clique)],
  }
  await post('repo.applyWrites', { repo: owner.did, writes: Array(IN_CLIQUE).fill(write) })

  /** Reads a feed to its end, and checks the number of changes. */
  async function catchUp(params, expected) {
    let count = 0
    for (let hasMore = true; hasMore;) {
      const page = await host.call(member, 'sync.listChanges', { params })
      count += page.changes.length
      params.cursor = page.cursor
      hasMore = page.hasMore
    }
    assert.equal(count, expected)
  }
  const whole = { collection: NOTES, limit: 500 }
  await catchUp(whole, others)
  const change = async (method) => {
    await post(method, { clique: { clique }, members: [member.did] })
    await catchUp(whole, IN_CLIQUE)
  }
  return {
    joinAndLeave: () =>
      duration(() => change('clique.addMembers').then(() => change('clique.removeMembers'))),
    join: () => change('clique.addMembers'),
    syncAlone: () =>
      duration(() => catchUp({ collection: NOTES, limit: 500, cliques: clique }, IN_CLIQUE)),
  }
}

export default async function cliques(rig) {
  const stores = [await storeOf(rig, 20_000), await storeOf(rig, 2000)]
  const compare = async (name, work) => {
    const times = await interleave(
      stores.map((store) => store[work]),
      15,
    )
    reportRatio(`${name}, with ten times the other records`, times, 'ms', { atMost: 1.5 })
  }
  await compare('Joining and leaving', 'joinAndLeave')
  for (const store of stores) await store.join()
  await compare('Syncing one clique', 'syncAlone')
}
