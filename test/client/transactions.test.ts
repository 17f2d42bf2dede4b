import { describe, expect, test } from 'vitest'
import { Device, ROUTES, settle, texts } from '../support/devices.js'
import { newAccount, newCollection, outcome, textOf, useNetwork } from '../support/helpers.js'
import { newTrip, pay } from '../support/trips.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy'] },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob, dave } = accounts
const MEMBERS = { "the owner's host": amy, 'another Pear host': bob, 'a stock PDS': dave }
const EVERY_WAY = Object.entries(MEMBERS).flatMap(([host, member]) =>
  Object.entries(ROUTES).map(([route, options]) => ({ host, member, route, options })),
)
const counts = ({ expenses, messages }) => ({
  expenses: expenses.list().length,
  messages: messages.list().length,
})

const statesOf = ({ expenses, messages }) =>
  [expenses, messages].map(({ list, status, error, unreachable }) => ({
    count: list().length,
    status,
    error,
    unreachable,
  }))

/** Every pair of counts that a subscriber of either replica has seen. */
function watchCounts(tab) {
  const seen = []
  for (const replica of [tab.expenses, tab.messages])
    replica.subscribe(() => seen.push(counts(tab)))
  return seen
}
const halves = (seen) => seen.filter(({ expenses, messages }) => expenses !== messages)

describe.each(EVERY_WAY)('a member on $host, with $route', ({ member, options }) => {
  test('sees a transaction at once, keeps it over a reload, and has it applied once', async () => {
    const trip = await newTrip(alice, [member, 'contributor'])
    const first = await trip.open(member, options)
    const seen = watchCounts(first)
    first.device.isOffline = true
    const saved = pay(first, trip.clique, { cents: 1250, receipt: new Blob(['a receipt']) })
    expect(counts(first)).toEqual({ expenses: 1, messages: 1 })
    const uri = await saved
    first.pear.stop()

    const second = await trip.open(first.device)
    await expect.poll(() => counts(second)).toEqual({ expenses: 1, messages: 1 })
    first.device.loseAnswers(1)
    first.device.isOffline = false
    await settle(second.pear)
    const [[expense, ...more], messages] = await trip.stored()
    expect({ more, messages }).toMatchObject({ more: [], messages: [{ about: uri }] })
    expect(await textOf(alice.pear.getBlob(uri, expense.receipt.ref.$link))).toBe('a receipt')
    expect({ halves: halves(seen), rejected: first.device.rejected }).toEqual({
      halves: [],
      rejected: [],
    })
  })

  test('has a refused transaction rolled back whole, and the writes around it applied', async () => {
    const trip = await newTrip(alice, [member, 'contributor'])
    const { clique, collections } = trip
    const { uri } = await alice.pear.createRecord({
      clique,
      collection: collections[0],
      record: { cents: 1 },
    })
    const { device, pear, expenses, messages } = await trip.open(member, options)
    device.isOffline = true
    await messages.create({ text: 'Before' }, { clique })
    await pear.transact((tx) => {
      tx.create(messages, { text: 'Paid' }, { clique })
      tx.patch(expenses, uri, { set: { cents: 2 } })
    })
    await messages.create({ text: 'After' }, { clique })
    device.isOffline = false
    await settle(pear)
    expect(await trip.stored()).toMatchObject([
      [{ cents: 1 }],
      [{ text: 'After' }, { text: 'Before' }],
    ])
    await expect
      .poll(() => device.rejected.map(({ action, error }) => `${action} ${error.error}`).sort())
      .toEqual(['create Forbidden', 'patch Forbidden'])
    expect(counts({ expenses, messages })).toEqual({ expenses: 1, messages: 2 })
  })

  test("never sees half of another's transaction, in either tab", async () => {
    const trip = await newTrip(alice, [member, 'reader'])
    const writer = await trip.open(alice)
    const first = await trip.open(member, options, { limit: 2 })
    const second = await trip.open(first.device, options, { limit: 2 })
    const seen = [first, second].map(watchCounts)
    // Every stop on the way, so that a failure shows where a transaction was left.
    const journey = async () => ({
      rejected: writer.device.rejected,
      stored: (await trip.stored()).map(({ length }) => length),
      second: statesOf(second),
      first: statesOf(first),
    })
    for (let round = 1; round <= 2; round++) {
      for (let i = 0; i < 3; i++) await pay(writer, trip.clique)
      await writer.pear.sync()
      await second.pear.sync()
      const inStep = { count: 3 * round, status: 'live', unreachable: [] }
      await expect.poll(journey).toEqual({
        rejected: [],
        stored: [3 * round, 3 * round],
        second: [inStep, inStep],
        first: [inStep, inStep],
      })
    }
    expect(seen.map(halves)).toEqual([[], []])
    expect(seen[0].length).toBeGreaterThan(0)
  })
})

test('a tab that closes as it catches up leaves no half of a transaction in the store', async () => {
  const trip = await newTrip(alice, [dave, 'reader'])
  const first = await trip.open(dave)
  const { device } = first
  first.pear.stop()
  const writer = await trip.open(alice)
  await pay(writer, trip.clique)
  await writer.pear.sync()
  // As when the tab closes just after its first save of a record.
  const store = device.newStore()
  const closed = Promise.withResolvers()
  const together = {
    load: store.together.load,
    async commit(commits) {
      if (device.isOffline) throw new Error('The tab has closed')
      const isSaved = await store.together.commit(commits)
      device.isOffline = isSaved && commits.some(({ edit }) => edit?.changes.length)
      if (device.isOffline) closed.resolve()
      return isSaved
    },
  }
  const closing = device.newClient({ store: { ...store, together } })
  for (const collection of trip.collections) closing.replica(collection)
  await closed.promise
  closing.stop()
  const reloaded = await trip.open(device)
  const seen = watchCounts(reloaded)
  await expect.poll(() => counts(reloaded)).toEqual({ expenses: 1, messages: 1 })
  expect(halves(seen)).toEqual([])
})

test('a client that is stopped while it saves a transaction saves all of it', async () => {
  const trip = await newTrip(alice, [amy, 'reader'])
  const device = new Device(amy)
  const store = device.newStore()
  const stopped = Promise.withResolvers()
  device.newStore = () => ({
    ...store,
    commit(name, edit, from) {
      if (edit.changes.length > 0) stopped.resolve(reader.pear.stop())
      return store.commit(name, edit, from)
    },
  })
  const reader = await trip.open(device)
  await pay(await trip.open(alice), trip.clique)
  await stopped.promise
  device.isOffline = true
  const reloaded = await trip.open(device)
  await expect.poll(() => counts(reloaded)).toEqual({ expenses: 1, messages: 1 })
})

test('a replica that cannot find its subject holds up no transaction in the others', async () => {
  const trip = await newTrip(alice, [dave, 'reader'])
  const openNotes = ({ pear }) => pear.replica('com.example.note', { subjects: [alice.handle] })
  const first = await trip.open(dave)
  await openNotes(first).sync()
  first.pear.stop()
  first.device.tamper = (method, send) =>
    method === 'resolveHandle'
      ? Response.json({ error: 'InvalidRequest' }, { status: 400 })
      : send()
  const second = await trip.open(first.device)
  const notes = openNotes(second)
  await expect.poll(() => notes.error).toMatchObject({ error: 'InvalidRequest' })
  await pay(await trip.open(alice), trip.clique)
  await expect.poll(() => counts(second)).toEqual({ expenses: 1, messages: 1 })
})

test('lost access is noticed while a replica of another subject keeps failing', async () => {
  const [secret, other] = [newCollection(), newCollection()]
  const access = { collection: secret, grantees: [amy.did] }
  await alice.pear.createRecord({ collection: secret, record: { text: 'secret' } })
  const clique = await alice.pear.createClique({ members: [amy.did] })
  await alice.pear.createRecord({
    collection: secret,
    record: { text: 'kept' },
    grantees: [clique],
  })
  await alice.pear.addPermission(access)
  const device = new Device(amy, amy.agent, ROUTES['plain requests'])
  const pear = device.newClient({ store: device.newStore() })
  const [replica, broken] = [secret, other].map((collection) => pear.replica(collection))
  await pear.sync()
  expect(texts(replica)).toHaveLength(2)

  device.agent = {
    did: amy.did,
    fetchHandler: async (path, init) =>
      `${path} ${init?.body}`.includes(other)
        ? Response.json({ error: 'InvalidRequest' }, { status: 400 })
        : amy.agent.fetchHandler(path, init),
  }
  await alice.pear.removePermission(access)
  await expect.poll(() => texts(replica)).toEqual(['kept'])
  expect(broken.error).toMatchObject({ error: 'InvalidRequest' })
})

async function spoilCursors(device) {
  const store = device.newStore()
  for (const name of await store.names()) {
    const { cursor, revision } = await store.load(name)
    const edit = { changes: [], rows: [], cursor: 'of another route', revision: revision + 1 }
    if (cursor) await store.commit(name, edit, { cursor, revision })
  }
}

test('a transaction arrives when the host takes the cursor of neither collection', async () => {
  const trip = await newTrip(alice, [amy, 'reader'])
  const first = await trip.open(amy)
  first.pear.stop()
  await spoilCursors(first.device)
  const writer = await trip.open(alice)
  await pay(writer, trip.clique)
  await writer.pear.sync()
  expect(counts(await trip.open(first.device))).toEqual({ expenses: 1, messages: 1 })
})

test('a transaction of deletions shows whole in feeds that are listed anew, which have no word of it', async () => {
  const trip = await newTrip(alice, [amy, 'reader'])
  const writer = await trip.open(alice)
  const both = [writer.expenses, writer.messages]
  for (const replica of [...both, ...both]) await replica.create({}, { clique: trip.clique })
  await writer.pear.sync()
  const { device, pear } = await trip.open(amy)
  pear.stop()
  await spoilCursors(device)
  await writer.pear.transact((tx) => both.forEach((one) => tx.delete(one, one.list()[0].uri)))
  await writer.pear.sync()
  device.isOffline = true
  const reader = await trip.open(device)
  await expect.poll(() => counts(reader)).toEqual({ expenses: 2, messages: 2 })
  const seen = watchCounts(reader)
  device.isOffline = false
  await settle(reader.pear)
  await expect.poll(() => counts(reader)).toEqual({ expenses: 1, messages: 1 })
  expect(halves(seen)).toEqual([])
})

test.each([
  ...EVERY_WAY,
  { host: 'another Pear host', member: bob, route: 'a relay', options: { direct: false } },
])(
  'a writer who never pauses neither freezes a reader nor shows them half, on $host with $route',
  async ({ member, options }) => {
    const trip = await newTrip(alice, [member, 'reader'])
    const [writer, reader] = [await trip.open(alice), await trip.open(member, options)]
    const seen = watchCounts(reader)
    // A transaction commits before each read reaches the host.
    let paid = Promise.resolve()
    const payNext = () => pay(writer, trip.clique).then(writer.expenses.sync)
    reader.device.tamper = async (method, send) => {
      if (!method.startsWith('listChanges')) return send()
      const answer = paid.then(payNext).then(send)
      paid = answer.catch(() => {})
      return answer
    }
    await pay(writer, trip.clique)
    await expect.poll(() => counts(reader).expenses).toBeGreaterThan(10)
    reader.device.tamper = (_, send) => send()
    await paid
    expect(halves(seen)).toEqual([])
  },
)

test('a transaction keeps each value as it was given', async () => {
  const trip = await newTrip(alice)
  const { pear, expenses } = await trip.open(alice)
  const value = { n: 0 }
  await pear.transact((tx) => {
    while (value.n++ < 2) tx.create(expenses, value, { clique: trip.clique })
  })
  expect(expenses.list().map((one) => one.value.n)).toEqual([2, 1])
})

test('a transaction that any host would refuse throws, and shows none of its writes', async () => {
  const trip = await newTrip(alice, [amy, 'writer'])
  const { pear, expenses, messages } = await trip.open(amy)
  const { clique } = trip
  const withMessage = (more) =>
    pear.transact((tx) => {
      tx.create(messages, { text: 'Paid' }, { clique })
      return more(tx)
    })
  const many = (count, value) => (tx) => {
    for (let i = 0; i < count; i++) tx.create(expenses, value, { clique })
  }
  for (const [more, message] of [
    [many(1, { cents: 12.5 }), /whole numbers/],
    [(tx) => tx.create(expenses, { cents: 1 }), /same owner/],
    [many(200, {}), /at most 200 writes/],
    [many(2, { text: 'a'.repeat(600_000) }), /at most 1 MB/],
    [async () => undefined, /must not be async/],
    [() => JSON.parse('{'), /JSON/],
  ])
    await expect(withMessage(more)).rejects.toThrow(message)
  expect({ ...counts({ expenses, messages }), pending: pear.pending }).toEqual({
    expenses: 0,
    messages: 0,
    pending: 0,
  })
})

test('writes to one record in a transaction keep their order over a reload', async () => {
  const trip = await newTrip(alice)
  const first = await trip.open(alice)
  first.device.isOffline = true
  const uri = await first.pear.transact((tx) => {
    const made = tx.create(first.expenses, { steps: [] }, { clique: trip.clique })
    for (let step = 0; step < 12; step++)
      tx.patch(first.expenses, made, { append: { steps: [step] } })
    return made
  })
  first.pear.stop()
  first.device.isOffline = false
  await trip.open(first.device)
  expect((await alice.pear.getRecord(uri)).value.steps).toEqual([...Array(12).keys()])
})

describe('a patch with ifUnchanged', () => {
  test.each([
    ['another field', { note: 'Lunch' }, { cents: 2, note: 'Lunch' }, []],
    ['the same field', { cents: 3 }, { cents: 3 }, ['InvalidSwap']],
  ])('meets an unseen change of %s', async (_, set, value, errors) => {
    const trip = await newTrip(alice, [bob, 'writer'])
    const { device, pear, expenses } = await trip.open(bob)
    const uri = await expenses.create({ cents: 1 }, { clique: trip.clique })
    await pear.sync()
    device.isOffline = true
    await alice.pear.patchRecord(uri, { set })
    await expenses.patch(uri, { set: { cents: 2 } }, { ifUnchanged: true })
    device.isOffline = false
    await settle(pear)
    expect(expenses.get(uri).value).toMatchObject(value)
    await expect.poll(() => device.rejected.map(({ error }) => error.error)).toEqual(errors)
  })
})

test('a delete with ifUnchanged spares a record that was changed unseen, and its refusal names the clique', async () => {
  const { clique, open } = await newTrip(alice, [bob, 'writer'])
  const { device, pear, expenses } = await open(bob)
  const uris = [
    await expenses.create({ cents: 1 }, { clique }),
    await expenses.create({ cents: 2 }, { clique }),
  ]
  await pear.sync()
  device.isOffline = true
  await alice.pear.patchRecord(uris[0], { set: { cents: 3 } })
  for (const uri of uris) await expenses.delete(uri, { ifUnchanged: true })
  device.isOffline = false
  await settle(pear)
  expect(expenses.list()).toMatchObject([{ value: { cents: 3 } }])
  await expect
    .poll(() => device.rejected)
    .toMatchObject([{ action: 'delete', clique, error: { error: 'InvalidSwap' } }])
})

describe.each([
  { to: 'the same owner', other: alice },
  { to: 'another owner', other: bob },
])('a move to a clique of $to', ({ other }) => {
  async function withPhoto(role) {
    const trip = await newTrip(alice, [dave, 'writer'])
    const target = await trip.another(other, [[dave, role]])
    const tab = await trip.open(dave)
    await tab.pear.getClique(target)
    const uri = await tab.expenses.create({ photo: new Blob(['a photo']) }, { clique: trip.clique })
    await tab.pear.sync()
    const cliques = () => tab.expenses.list().map(({ clique }) => clique)
    return { ...tab, trip, target, uri, cliques }
  }

  test('shows at once, and takes the photo along', async () => {
    const { pear, expenses, target, uri, cliques } = await withPhoto('contributor')
    const copy = await expenses.move(uri, target)
    expect(cliques()).toEqual([target])
    await pear.sync()
    const { photo } = (await other.pear.getRecord(copy)).value
    expect(await textOf(other.pear.getBlob(copy, photo.ref.$link))).toBe('a photo')
    expect(await outcome(alice.pear.getRecord(uri))).toBe('RecordNotFound')
    expect({ cliques: cliques(), pending: pear.pending }).toEqual({ cliques: [target], pending: 0 })
  })

  test('leaves the record where it was if the copy is refused', async () => {
    const { pear, expenses, trip, target, uri, cliques } = await withPhoto('reader')
    await expenses.move(uri, target)
    await pear.sync()
    expect(await outcome(alice.pear.getRecord(uri))).toBe('ok')
    expect({ cliques: cliques(), pending: pear.pending }).toEqual({
      cliques: [trip.clique],
      pending: 0,
    })
  })

  test('is not overtaken by the deletion of the clique that it leaves', async () => {
    const trip = await newTrip(alice)
    const target = await trip.another(other, other === alice ? [] : [[alice, 'writer']])
    const { device, pear, expenses } = await trip.open(alice)
    const uri = await expenses.create({ cents: 1 }, { clique: trip.clique })
    await pear.sync()
    device.tamper = (method, send) =>
      method === 'pushWrites' ? Promise.reject(new TypeError('fetch failed')) : send()
    const copy = await expenses.move(uri, target)
    await expect(pear.deleteClique(trip.clique, { records: true })).rejects.toThrow('fetch failed')
    device.tamper = (_, send) => send()
    await pear.deleteClique(trip.clique, { records: true })
    expect((await other.pear.getRecord(copy)).value.cents).toBe(1)
  })

  test('can be undone offline, and shows its photo meanwhile', async () => {
    const { device, pear, expenses, trip, target, uri } = await withPhoto('contributor')
    await alice.pear.configureCollection({ collection: trip.collections[0], keepVersions: 1 })
    const record = expenses.get(uri)
    await expect.poll(() => device.newStore().names()).toContainEqual(expect.stringContaining(uri))
    device.isOffline = true
    const copy = await expenses.move(uri, target)
    expect(await textOf(expenses.getBlob(copy, record.value.photo))).toBe('a photo')
    await expenses.undelete(record)
    await expenses.delete(copy)
    device.isOffline = false
    await settle(pear)
    expect(await outcome(alice.pear.getRecord(uri))).toBe('ok')
    expect(device.rejected).toEqual([])
  })

  test('loses no edit that it had not seen', async () => {
    const { device, pear, expenses, target, uri } = await withPhoto('contributor')
    device.tamper = (method, send) =>
      method === 'pushWrites' ? Promise.reject(new TypeError('fetch failed')) : send()
    await expenses.move(uri, target)
    await alice.pear.patchRecord(uri, { set: { note: 'Unseen' } })
    device.tamper = (_, send) => send()
    await settle(pear)
    expect((await alice.pear.getRecord(uri)).value.note).toBe('Unseen')
  })
})

describe('undelete', () => {
  async function deleted({ role, author, keepVersions = 1 }) {
    const trip = await newTrip(alice, [dave, role], [amy, 'writer'])
    const [collection] = trip.collections
    await alice.pear.configureCollection({ collection, keepVersions })
    const { clique } = trip
    const photo = await author.pear.uploadBlob(new Blob(['a photo']), 'text/plain', {
      repo: clique,
    })
    const { uri } = await author.pear.createRecord({ clique, collection, record: { photo } })
    const tab = await trip.open(dave)
    const record = tab.expenses.get(uri)
    await tab.expenses.delete(uri)
    await tab.pear.sync()
    return { ...tab, trip, uri, record, photo }
  }

  test.each([
    { who: 'a writer, for the record of another', role: 'writer', author: amy },
    { who: 'a contributor, for their own', role: 'contributor', author: dave },
  ])('works offline for $who, with its author and photo', async (row) => {
    const { device, pear, expenses, trip, uri, record, photo } = await deleted(row)
    const expected = { createdBy: row.author.did, clique: trip.clique, value: { photo } }
    device.isOffline = true
    await expenses.undelete(record)
    expect(expenses.get(uri)).toMatchObject(expected)
    device.isOffline = false
    await settle(pear)
    expect(await amy.pear.getRecord(uri)).toMatchObject(expected)
    expect(await textOf(amy.pear.getBlob(uri, photo.ref.$link))).toBe('a photo')
  })

  const demote = ({ trip }) => alice.pear.addMembers(trip.clique, [dave.did], 'contributor')
  test.each([
    { when: 'versions are off', keepVersions: 0, who: dave },
    { when: 'the deleter has lost their role', change: demote, who: dave },
    { when: "the deletion is another's", who: amy },
  ])('is refused when $when', async ({ keepVersions, change, who }) => {
    const gone = await deleted({ role: 'writer', author: amy, keepVersions })
    await change?.(gone)
    const { device, pear, expenses } = await gone.trip.open(who)
    await expenses.undelete(gone.record)
    await pear.sync()
    await expect.poll(() => device.rejected[0]?.error.error).toBe('VersionNotFound')
    expect(await gone.trip.stored()).toEqual([[], []])
  })
})

test('a chat is in the order of arrival, whatever the keys, with what is unsent last', async () => {
  const trip = await newTrip(await newAccount(hosts.home), [dave, 'writer'])
  const { device, pear, messages } = await trip.open(dave)
  const say = (text, rkey) => messages.create({ text }, { clique: trip.clique, rkey })
  const question = await say('Question', '3m22222222222')
  await say('Answer', '3l22222222222')
  await messages.patch(question, { set: { isEdited: true } })
  await pear.sync()
  device.isOffline = true
  await say('Unsent', '3k22222222222')
  expect(messages.list({ sort: '$receivedAt' }).map(({ value }) => value.text)).toEqual([
    'Question',
    'Answer',
    'Unsent',
  ])
})
