import { describe, expect, onTestFinished, test } from 'vitest'
import * as Y from 'yjs'
import { Device, ROUTES, settle } from '../support/devices.js'
import { edit, newNote, noteAt, updateWith } from '../support/documents.js'
import {
  admin,
  bytesOf,
  http,
  newAccount,
  newCollection,
  outcome,
  seeded,
  sleep,
  useNetwork,
} from '../support/helpers.js'

const { accounts, hosts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy'], pear: { homes: 'on' } },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob, dave } = accounts
const MEMBERS = { "the owner's host": amy, 'another Pear host': bob, 'a stock PDS': dave }
const EVERY_WAY = Object.entries(MEMBERS).flatMap(([host, member]) =>
  Object.entries(ROUTES).map(([route, options]) => ({ host, member, route, options })),
)
const storedOn = async (device) => {
  const store = device.newStore()
  const all = await Promise.all((await store.names()).map(store.load))
  return all
    .flatMap(({ rows }) =>
      rows.map(([, value]) =>
        Buffer.from(value?.bytes ?? (ArrayBuffer.isView(value) ? value : [])),
      ),
    )
    .join()
}

describe.each(EVERY_WAY)('a member on $host, with $route', ({ member, options }) => {
  test('types with the owner, and each sees who the other is', async () => {
    const note = await newNote(alice, [member, 'writer'])
    const [owner, guest] = [await note.open(alice), await note.open(member, options)]
    owner.type('Hello')
    await expect.poll(guest.text).toBe('Hello')
    guest.type(', world')
    guest.provider.awareness.setLocalState({ did: alice.did, name: 'Guest' })
    await expect.poll(owner.text).toBe('Hello, world')
    const seen = () => owner.provider.awareness.getStates().get(guest.doc.clientID)
    await expect.poll(seen).toEqual({ did: member.did, name: 'Guest' })
    guest.provider.destroy()
    await expect.poll(seen).toBeUndefined()
  })
})

test('with plain requests, edits arrive even if the agent loses the abort signal', async () => {
  const note = await newNote(alice, [bob, 'writer'])
  const device = new Device(bob, bob.agent, ROUTES['plain requests'])
  device.tamper = (_method, send) => send({ signal: undefined })
  const pear = device.newClient()
  await pear.getClique(note.clique)
  const notes = pear.replica(note.collection)
  await notes.sync()
  // By then the replica, being alone, has asked for the longest wait.
  await sleep(1500)
  const guest = edit(notes, note.uri)
  await guest.synced()
  await note.append(alice, updateWith('Hello'))
  await expect.poll(guest.text).toBe('Hello')
})

test('it has the events of y-websocket', async () => {
  const note = await newNote(alice)
  const { notes } = await note.open(alice)
  const { provider, synced } = edit(notes, note.uri)
  const heard = []
  provider.on('status', ({ status }) => heard.push(status))
  provider.on('sync', (isSynced) => heard.push(isSynced))
  await synced()
  provider.disconnect()
  provider.connect()
  await synced()
  expect(heard).toEqual([
    'connecting',
    'connected',
    true,
    'disconnected',
    false,
    'connecting',
    'connected',
    true,
  ])
})

test('offline edits survive a reload, show in another tab, and merge', async () => {
  const note = await newNote(alice, [dave, 'writer'])
  const [owner, first] = [await note.open(alice), await note.open(dave)]
  owner.type('Shared. ')
  await expect.poll(first.text).toBe('Shared. ')
  first.type('Sent. ')
  await first.provider.flush()
  await expect.poll(() => storedOn(first.device)).toContain('Shared. ')
  first.device.isOffline = true
  const second = await note.open(first.device)
  for (const letter of 'Offline.') first.type(letter)
  await expect.poll(second.text).toBe('Shared. Sent. Offline.')
  await expect(first.provider.flush()).rejects.toThrow(/fetch failed/)
  for (const { pear } of [first, second]) pear.stop()

  const third = await note.open(first.device)
  expect([third.text(), third.pear.pending]).toEqual(['Shared. Sent. Offline.', 1])
  owner.doc.getText().insert(0, 'First. ')
  first.device.isOffline = false
  for (const one of [owner, third])
    await expect.poll(one.text).toBe('First. Shared. Sent. Offline.')
  await expect.poll(() => third.pear.pending).toBe(0)
})

test('edits are sent after a reload though nobody opens the document again', async () => {
  const note = await newNote(alice, [dave, 'writer'])
  const [owner, first] = [await note.open(alice), await note.open(dave)]
  first.device.isOffline = true
  first.type('Late')
  await expect.poll(() => storedOn(first.device)).toContain('Late')
  first.pear.stop()
  first.device.isOffline = false
  first.device.open(note.collection)
  await expect.poll(owner.text).toBe('Late')
})

test('a note that is made and written offline reaches a home, where the steward edits it', async () => {
  const [user, collection] = [await newAccount(hosts.stock), newCollection()]
  const device = new Device(user, user.agent, { homeHost: hosts.home.url })
  device.isOffline = true
  const pear = device.newClient({ store: device.newStore() })
  const notes = pear.replica(collection)
  const editor = edit(notes, await notes.create({ title: 'New' }))
  editor.type('Before the home')
  device.isOffline = false
  await settle(pear)
  const [{ uri }] = notes.list()
  expect(uri).not.toContain(user.did)
  const other = await noteAt(uri).open(user, { homeHost: hosts.home.url })
  expect(other.text()).toBe('Before the home')
  other.type('!')
  await expect.poll(editor.text).toBe('Before the home!')
  expect((await pear.describeDocument(uri)).editors).toMatchObject([{ did: user.did }])
  expect(editor.events).toEqual([])
})

test('a note that is written offline, and sent with no editor open, is still on the device', async () => {
  const device = new Device(alice)
  const notes = device.newClient({ store: device.newStore() }).replica(newCollection())
  await notes.sync()
  device.isOffline = true
  const uri = await notes.create({ title: 'New' })
  const first = edit(notes, uri)
  await first.provider.loaded
  first.type('On the plane')
  first.provider.destroy()
  device.isOffline = false
  await settle(notes)
  const store = device.newStore()
  const rows = async () => (await store.load(alice.did)).rows.map(([key]) => key).join()
  await expect.poll(rows).not.toContain('edit ')
  device.isOffline = true
  const again = edit(notes, uri)
  await again.provider.loaded
  expect(again.text()).toBe('On the plane')
})

test('a host that keeps starting a document anew is not asked without end', async () => {
  const note = await newNote(alice)
  await note.append(alice, updateWith('x'))
  const { device, notes, provider } = await note.open(alice)
  provider.destroy()
  const page = { ...(await note.list(alice)).json, hasMore: true, isFromStart: true }
  device.tamper = async (method, send) =>
    method === 'listUpdates' ? sleep(0).then(() => Response.json(page)) : send()
  const again = edit(notes, note.uri)
  await expect.poll(() => again.provider.error?.error).toBe('UpstreamFailure')
})

test("a reader's edits stay on the device, the app is told, and they go once the role allows", async () => {
  const note = await newNote(alice, [dave, 'reader'])
  const [owner, first] = [await note.open(alice), await note.open(dave)]
  expect(first.provider.canWrite).toBe(false)
  first.type('Mine')
  expect(await outcome(first.provider.flush())).toBe('Forbidden')
  expect(first.events).toContain('refused Forbidden')
  expect(first.notes).toMatchObject({ pending: 0, refusedEdits: [{ uri: note.uri }] })
  await first.pear.sync()
  first.pear.stop()
  const second = await note.open(first.device)
  expect([second.text(), owner.text()]).toEqual(['Mine', ''])
  await alice.pear.addMembers(note.clique, [dave.did], 'writer')
  await expect.poll(owner.text).toBe('Mine')
  await expect.poll(() => second.notes.refusedEdits).toEqual([])
})

test('after refused edits are discarded, no later edit builds on them', async () => {
  const owner = await newAccount(hosts.home)
  const note = await newNote(owner)
  const setQuota = (quota) =>
    http(hosts.home, admin(hosts.home), 'operator.setQuota', { body: { did: owner.did, quota } })
  const first = await note.open(owner)
  await setQuota(100)
  first.type('Too much')
  expect(await outcome(first.provider.flush())).toBe('QuotaExceeded')
  await first.notes.refusedEdits[0].discard()
  await expect.poll(() => first.events).toContain('reset')
  const again = edit(first.notes, note.uri)
  await again.synced()
  expect([again.text(), again.provider.pending]).toEqual(['', false])
})

test('a discard resets the document in every tab, offline too, and nothing later is lost', async () => {
  const note = await newNote(alice)
  const first = await note.open(alice)
  const second = await note.open(first.device)
  first.type('Kept')
  await first.provider.flush()
  first.device.isOffline = true
  first.type(' oops')
  await expect.poll(second.text).toBe('Kept oops')
  await first.provider.discard()
  await expect.poll(() => [first.events, second.events]).toEqual([['reset'], ['reset']])

  first.device.isOffline = false
  const third = await note.open(first.device)
  const again = edit(second.notes, note.uri)
  await again.synced()
  again.type(' and more')
  await again.provider.flush()
  expect((await note.read(alice)).doc.getText().toString()).toBe('Kept and more')
  expect([third.events, again.events]).toEqual([[], []])
})

test('a flush does not resolve for edits that are discarded meanwhile', async () => {
  const note = await newNote(alice)
  const { device, provider, type } = await note.open(alice)
  const { promise: isLost, resolve } = Promise.withResolvers()
  device.tamper = (method, send) =>
    method === 'appendUpdates' ? isLost.then(() => Promise.reject(new TypeError('lost'))) : send()
  type('Oops')
  const flushed = outcome(provider.flush())
  await expect.poll(() => device.requests).toContain('appendUpdates')
  await provider.discard()
  resolve()
  expect(await flushed).toBe('DocumentReset')
})

test('a key that is pressed during a discard revives nothing, and the next start loses none', async () => {
  const note = await newNote(alice, [amy, 'reader'])
  const first = await note.open(amy)
  const second = await note.open(first.device)
  second.type('SECRET')
  for (const { events } of [first, second])
    await expect.poll(() => events).toEqual(['refused Forbidden'])
  const discarded = first.notes.refusedEdits[0].discard()
  second.type('!')
  await discarded
  await expect.poll(() => second.events).toContain('reset')
  await expect.poll(() => storedOn(first.device)).not.toContain('SECRET')
  for (const { pear } of [first, second]) pear.stop()

  await alice.pear.addMembers(note.clique, [amy.did], 'writer')
  const pear = first.device.newClient({ store: first.device.newStore() })
  const again = edit(pear.replica(note.collection), note.uri)
  again.type('At once')
  await again.provider.flush()
  expect((await note.read(alice)).doc.getText().toString()).toBe('At once')
})

test('every tab with an editor hears of a refusal, and of a sign-out', async () => {
  const note = await newNote(alice, [dave, 'reader'])
  const first = await note.open(dave)
  const second = await note.open(first.device)
  const third = await note.open(first.device)
  second.type('Not allowed')
  for (const { events } of [first, second, third])
    await expect.poll(() => events).toEqual(['refused Forbidden'])
  second.type(', still')
  await expect.poll(third.text).toBe('Not allowed, still')
  await sleep(100)
  expect(third.notes.refusedEdits).toHaveLength(1)

  const own = await note.open(alice)
  const other = await note.open(own.device)
  expect(other.provider.canWrite).toBe(true)
  await own.pear.clear()
  await expect.poll(() => other.provider.canWrite).toBe(false)
  expect(other.provider.error).toBeInstanceOf(Error)
})

test("a closed document leaves the device after the user's own delete", async () => {
  const note = await newNote(alice)
  const { device, notes, provider, type } = await note.open(alice)
  type('Regret')
  await provider.flush()
  await expect.poll(() => storedOn(device)).toContain('Regret')
  provider.destroy()
  await sleep(600)
  await notes.delete(note.uri)
  await notes.sync()
  await expect.poll(() => storedOn(device)).not.toContain('Regret')
})

test('a removed member hears no more, and their device drops the document', async () => {
  const note = await newNote(alice, [dave, 'writer'])
  const [owner, guest] = [await note.open(alice), await note.open(dave)]
  owner.type('For members')
  await expect.poll(() => storedOn(guest.device)).toContain('For members')
  await expect.poll(() => guest.provider.awareness.getStates().size).toBe(2)
  await alice.pear.removeMembers(note.clique, [dave.did])
  owner.type(' only')
  await expect.poll(() => guest.provider.error?.error).toBe('Forbidden')
  await expect.poll(() => storedOn(guest.device)).not.toContain('For members')
  for (const one of [owner, guest])
    await expect.poll(() => one.provider.awareness.getStates().size).toBe(1)
  expect([guest.text(), guest.provider.status]).toEqual(['For members', 'disconnected'])
})

test.each([
  ['the record is deleted', ({ uri }) => alice.pear.deleteRecord(uri)],
  ['the user signs out', (_, { pear }) => pear.clear()],
])('a closed document leaves the device when %s', async (_, end) => {
  const note = await newNote(alice, [amy, 'reader'])
  await note.append(alice, updateWith('Kept offline'))
  const guest = await note.open(amy)
  await expect.poll(() => storedOn(guest.device)).toContain('Kept offline')
  guest.provider.destroy()
  await end(note, guest)
  await expect.poll(() => storedOn(guest.device)).not.toContain('Kept offline')
})

test('a writer compacts, and a latecomer is not sent deleted text, even with an undo manager', async () => {
  const note = await newNote(alice, [dave, 'writer'])
  const writer = await note.open(dave)
  const undo = new Y.UndoManager(writer.doc.getText())
  writer.type('REGRET')
  writer.doc.getText().delete(0, 6)
  for (let i = 0; i < 160; i++) writer.type('a')
  await writer.provider.flush()
  await expect.poll(async () => (await note.list(alice)).json.hasSnapshot).toBe(true)
  expect([(await note.sent(alice)).join(), undo.canUndo()]).toEqual([
    expect.not.stringContaining('REGRET'),
    true,
  ])
  expect((await note.open(alice)).text()).toBe('a'.repeat(160))
})

test('malformed updates break nobody, and a compaction drops them', async () => {
  const note = await newNote(alice, [amy, 'writer'])
  const live = await note.open(alice)
  live.type('Sound')
  await live.provider.flush()
  const random = seeded(1)
  const nested = new Y.Doc()
  nested
    .getMap('m')
    .set('a', new Y.Array())
    .push([{ b: 1 }, new Y.Text('c')])
  nested.getMap('m').delete('a')
  const mangled = () => {
    const bytes = Y.encodeStateAsUpdate(nested)
    for (let i = 0; i <= random.int(3); i++)
      bytes[random.int(bytes.length)] = random.int(random.pick([8, 256]))
    return bytes.slice(0, random.pick([bytes.length, bytes.length, 9]))
  }
  await note.append(
    amy,
    bytesOf('junk'),
    Uint8Array.of(255, 255, 255, 255, 15),
    ...Array.from({ length: 60 }, mangled),
  )
  const late = await note.open(amy)
  late.type(' and')
  await expect.poll(live.text).toBe('Sound and')
  for (let i = 0; i < 100; i++) live.type('.')
  await expect.poll(async () => (await note.list(alice)).json.hasSnapshot).toBe(true)
  expect((await note.open(amy)).text()).toBe(`Sound and${'.'.repeat(100)}`)
  expect([live.events, late.events]).toEqual([[], []])
})

test('after a bad compaction is undone, the text is back, and who had loaded it opens anew', async () => {
  const note = await newNote(alice, [amy, 'writer'])
  const early = await note.open(alice)
  early.type('Precious')
  await early.provider.flush()
  await note.compact(amy, updateWith('Rubbish'))
  const late = await note.open(amy)
  expect(late.text()).toBe('Rubbish')
  const { compactions } = await alice.pear.describeDocument(note.uri)
  await alice.pear.rewindDocument(note.uri, compactions[0].id)
  await expect.poll(() => late.events).toEqual(['reset'])
  const again = edit(late.notes, note.uri)
  await again.synced()
  again.type('!')
  await expect.poll(again.text).toBe('Precious!')
})

test('what the app had put in the document is sent, once', async () => {
  const note = await newNote(alice)
  const { notes } = await note.open(alice)
  const doc = new Y.Doc()
  doc.getText().insert(0, 'Template')
  for (let i = 0; i < 2; i++) {
    const { provider, synced } = edit(notes, note.uri, doc)
    await synced()
    await provider.flush()
    provider.destroy()
  }
  expect(await note.sent(alice)).toEqual([expect.stringContaining('Template')])
})

test('a record with a document is not moved, since its copy would have none', async () => {
  const note = await newNote(alice)
  const { notes, device } = await note.open(alice)
  notes.onRejected((one) => device.rejected.push(one.error.message))
  await note.append(alice, updateWith('Stays'))
  await notes.move(note.uri, await alice.pear.createClique({ collections: [note.collection] }))
  await notes.sync()
  await expect.poll(() => device.rejected).toContainEqual(expect.stringMatching(/has a document/))
  expect(notes.list().map(({ uri }) => uri)).toEqual([note.uri])
})

test("an app's listener that throws does not stop the document", async () => {
  const note = await newNote(alice)
  const editor = await note.open(alice)
  const fail = () => JSON.parse('{')
  editor.doc.getText().observe(fail)
  onTestFinished(() => editor.doc.getText().unobserve(fail))
  await note.append(alice, updateWith('a'))
  await expect.poll(() => editor.events).toEqual(['error'])
  await note.append(alice, updateWith('a'))
  await expect.poll(editor.text).toBe('aa')
})

test.each([
  ['is empty', [1, 1, 9, 0, 0, 0, 0]],
  ['builds on its own future', [1, 1, 9, 0, 0xc4, 9, 50, 7, 5, 1, 120, 0]],
])('an update that no editor makes costs nobody their text: it %s', async (_, bytes) => {
  const note = await newNote(alice, [amy, 'writer'])
  const editor = await note.open(alice)
  editor.doc.clientID = 7
  editor.type('Hello')
  await editor.provider.flush()
  await note.append(amy, Uint8Array.from(bytes))
  for (let key = 0; key < 170; key++) editor.type('x')
  await expect.poll(async () => (await note.list(alice)).json.hasSnapshot).toBe(true)
  await editor.provider.flush()
  expect((await note.open(amy)).text()).toBe(editor.text())
})

test('unsent edits follow their record when it is restored, and reach no other: another record at that key has other readers', async () => {
  const key = { collection: newCollection(), rkey: 'a' }
  await alice.pear.configureCollection({ collection: key.collection, keepVersions: 5 })
  const { uri, cid } = await alice.pear.putRecord({ ...key, record: { n: 1 } })
  const note = noteAt(uri)
  const editor = await note.open(alice)
  await editor.notes.sync()
  editor.type('Kept')
  await editor.provider.flush()
  editor.device.isOffline = true
  editor.type(' in private')
  editor.provider.destroy()
  await alice.pear.deleteRecord(key)
  await alice.pear.putRecord({ ...key, record: { n: 1 }, grantees: [amy.did] })
  editor.device.isOffline = false
  await editor.pear.sync()
  expect(await note.sent(amy)).toEqual([])
  expect(editor.notes.refusedEdits).toMatchObject([{ error: { error: 'RecordNotFound' } }])

  const other = noteAt((await alice.pear.putRecord({ ...key, rkey: 'b', record: { n: 1 } })).uri)
  const second = await other.open(alice)
  await second.notes.sync()
  second.type('Kept')
  await second.provider.flush()
  second.device.isOffline = true
  second.type(' too')
  await alice.pear.deleteRecord(other.uri)
  await alice.pear.restoreVersion(other.uri, cid)
  second.device.isOffline = false
  await second.provider.flush()
  expect((await other.open(alice)).text()).toBe('Kept too')
})

test('a record is not moved away from its unsent edits', async () => {
  const note = await newNote(alice)
  const other = await alice.pear.createClique({ collections: [note.collection] })
  const editor = await note.open(alice)
  await editor.notes.sync()
  editor.device.isOffline = true
  editor.type('Body')
  await expect(editor.notes.move(note.uri, other)).rejects.toThrow(/has a document/)
})

test('deleting a paste that was too large frees the edits behind it', async () => {
  const note = await newNote(alice)
  const editor = await note.open(alice)
  editor.type('Before ')
  await editor.provider.flush()
  editor.type('x'.repeat(700_001))
  editor.type('and after')
  expect(await outcome(editor.provider.flush())).toBe('PayloadTooLarge')
  editor.doc.getText().delete(7, 700_001)
  await editor.provider.flush()
  expect((await note.open(alice)).text()).toBe('Before and after')
})

test('a reader has no edits when two writers format the same words', async () => {
  const note = await newNote(alice, [amy, 'reader'])
  const base = new Y.Doc()
  base.getText().insert(0, 'abcdef')
  await note.append(alice, Y.encodeStateAsUpdate(base))
  const reader = await note.open(amy)
  for (let writer = 1; writer <= 2; writer++) {
    const doc = new Y.Doc()
    Y.applyUpdate(doc, Y.encodeStateAsUpdate(base))
    doc.getText().format(0, 3, { bold: true })
    await note.append(alice, Y.encodeStateAsUpdate(doc))
    await expect.poll(() => reader.doc.store.clients.size).toBe(1 + writer)
  }
  await reader.provider.flush()
  expect(reader.provider.pending).toBe(false)
})

test('a document that is attached with text in it sends none that only its undo manager has', async () => {
  const note = await newNote(alice)
  const { notes } = await note.open(alice)
  const doc = new Y.Doc()
  const undo = new Y.UndoManager(doc.getText())
  doc.getText().insert(0, 'Regret, kept')
  doc.getText().delete(0, 8)
  await edit(notes, note.uri, doc).provider.flush()
  expect(undo.canUndo()).toBe(true)
  expect((await note.sent(alice)).join()).toMatch(/^(?![^]*Regret)[^]*kept/)
})
