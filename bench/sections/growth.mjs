import assert from 'node:assert'
import { compareLatency, duration, interleave, reportRatio, reportStall } from '../measure.mjs'
import { Host, NOTES, TEXT, toDid } from '../rig.mjs'
import { PEOPLE, keyAt, seedLargeStore } from '../seed.mjs'

const { prolific, member, outsider, joiner, friend } = PEOPLE

async function list({ host }, reader, limit, more) {
  const { records } = await host.call(host.as(reader), 'repo.listRecords', {
    params: { collection: NOTES, limit, ...more },
  })
  assert.equal(records.length, limit)
}

const deep = ({ records }) => ({ cursor: `${keyAt(records / 2)}/${prolific}` })

function write({ host }, grantee) {
  const body = {
    repo: prolific,
    collection: NOTES,
    record: { text: TEXT },
    rkey: `2${Math.random()}`,
    grantees: [toDid(grantee)],
  }
  return host.call(host.as(prolific), 'repo.createRecord', { body })
}

const OPERATIONS = {
  async get({ host, records }) {
    const rkey = keyAt(1 + 5 * Math.floor((Math.random() * records) / 5))
    const { value } = await host.call(host.as(member), 'repo.getRecord', {
      params: { repo: prolific, collection: NOTES, rkey },
    })
    assert.equal(value.rkey, rkey)
  },
  'first page': (store) => list(store, member, 50),
  'deep page': (store) => list(store, member, 50, deep(store)),
  'first page, 1 in 10,000 visible': (store) => list(store, outsider, 4),
  'deep page, 1 in 10,000 visible': (store) => list(store, outsider, 4, deep(store)),
  'first page, in 1,000 cliques': (store) => list(store, joiner, 50),
  'deep page, in 1,000 cliques': (store) => list(store, joiner, 50, deep(store)),
  write: (store) => write(store, member),
  'membership change'(store) {
    store.isIn = !store.isIn
    const body = { clique: { clique: store.bigClique }, members: [joiner] }
    return store.host.call(
      store.host.as(prolific),
      store.isIn ? 'clique.addMembers' : 'clique.removeMembers',
      { body },
    )
  },
}

async function catchUpOnTen(store) {
  const { host } = store
  const listChanges = () => {
    const params = { collection: NOTES, ...(store.cursor && { cursor: store.cursor }) }
    return host.call(host.as(friend), 'sync.listChanges', { params })
  }
  for (let i = 0; i < 10; i++) await write(store, friend)
  return duration(async () => {
    const { changes, cursor } = await listChanges()
    assert.equal(changes.length, 10)
    store.cursor = cursor
  })
}

export default async function growth(rig) {
  const stores = []
  for (const records of [1_000_000, 100_000, 10_000]) {
    stores.push(await seedLargeStore(await Host.start(rig, `store${records}`), records))
  }
  const [large, medium, small] = stores
  for (const [name, operation] of Object.entries(OPERATIONS)) {
    const times = await compareLatency(
      [large, medium].map((store) => () => operation(store)),
      name.includes('cliques') ? 101 : 401,
    )
    reportRatio(`Growth: ${name}`, times, 'ms', { atMost: 1.5 })
  }
  const catchUps = await interleave(
    [large, small].map((store) => () => catchUpOnTen(store)),
    101,
  )
  reportRatio('Catching up on 10 changes, 1,000,000 against 10,000', catchUps, 'ms', {
    atMost: 1.5,
  })

  const { host, bigClique } = large
  const chores = {
    'a sweep of 1,000,000 records': () => host.command('sweep'),
    'deleting a clique of 100,000': () =>
      host.call(host.as(prolific), 'clique.deleteClique', {
        body: { clique: { clique: bigClique } },
      }),
  }
  for (const [name, chore] of Object.entries(chores)) {
    reportStall(name, await host.watch(chore))
  }
}
