import { PearProvider } from 'pear-pds/yjs'
import { expect, onTestFinished } from 'vitest'
import * as Y from 'yjs'
import { Device } from './devices.js'
import { get, newCollection, post } from './helpers.js'

export const base64 = (bytes) => Buffer.from(bytes).toString('base64')

/** An update that puts this text in an empty document. */
export function updateWith(text) {
  const doc = new Y.Doc()
  doc.getText().insert(0, text)
  return Y.encodeStateAsUpdate(doc)
}

/** A tab with an editor on the record at `uri`. */
export function edit(replica, uri, doc = new Y.Doc()) {
  const provider = new PearProvider(replica, uri, doc)
  onTestFinished(() => provider.destroy())
  const events = []
  for (const name of ['refused', 'reset', 'error'])
    provider.on(name, (error) => events.push([name, error?.error].join(' ').trim()))
  const text = doc.getText()
  return {
    provider,
    doc,
    events,
    text: () => text.toString(),
    type: (more) => text.insert(text.length, more),
    synced: () => expect.poll(() => provider.synced).toBe(true),
  }
}

/** A record in a new clique, with each `[account, role]` in it. */
export async function newNote(owner, ...members) {
  const collection = newCollection()
  const clique = await owner.pear.createClique({ name: 'Notes', collections: [collection] })
  for (const [{ did }, role] of members) await owner.pear.addMembers(clique, [did], role)
  const { uri } = await owner.pear.createRecord({ clique, collection, record: { title: 'Plan' } })
  return { clique, ...noteAt(uri, clique) }
}

export function noteAt(uri, clique?) {
  const [, , repo, collection, rkey] = uri.split('/')
  const key = { repo, collection, rkey }
  const list = (who, more?) => get(who, 'document.listUpdates', { ...key, ...more })
  return {
    uri,
    key,
    collection,
    list,
    append: (who, ...updates) =>
      post(who, 'document.appendUpdates', { ...key, updates: updates.map(base64) }),
    compact: async (who, snapshot, cursor?) =>
      post(who, 'document.compactDocument', {
        ...key,
        cursor: cursor ?? (await list(who)).json.cursor,
        snapshot: base64(snapshot),
      }),
    /** All of it, as the host has it now. */
    async read(who) {
      const doc = new Y.Doc()
      for (let page; ;) {
        page = (await list(who, { cursor: page?.cursor })).json
        for (const update of page.updates) Y.applyUpdate(doc, Buffer.from(update, 'base64'))
        if (!page.hasMore) return { doc, cursor: page.cursor }
      }
    },
    /** What someone is sent who opens it now, as text. */
    async sent(who) {
      const { json: body } = await list(who)
      return body.error ?? body.updates.map((one) => Buffer.from(one, 'base64').toString())
    },
    async open(who, options = {}) {
      const device = who instanceof Device ? who : new Device(who, who.agent, options)
      const pear = device.newClient({ store: device.newStore() })
      if (clique && !device.isOffline) await pear.getClique(clique)
      const notes = pear.replica(collection)
      const editor = edit(notes, uri)
      if (!device.isOffline) await Promise.all([notes.sync(), editor.synced()])
      await editor.provider.loaded
      return { device, pear, notes, ...editor }
    },
  }
}
