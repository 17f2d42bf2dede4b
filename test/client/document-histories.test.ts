import { expect, test } from 'vitest'
import * as Y from 'yjs'
import { faulty, settle } from '../support/devices.js'
import { newNote } from '../support/documents.js'
import { seeded, sleep, useNetwork } from '../support/helpers.js'
import { seeds } from '../support/history.js'

const { accounts } = await useNetwork({
  hosts: {
    home: { accounts: ['alice', 'amy'], pear: { encryptionKey: 'ab'.repeat(32) } },
    other: { accounts: ['bob'] },
    stock: { accounts: ['dave'], pear: false },
  },
})
const { alice, amy, bob, dave } = accounts
const wordsIn = (text) => (text.match(/<\d+>/g) ?? []).sort()

test.each(seeds([1, 2, 3]))(
  'edits, compactions, removals, reloads and dropped sockets lose no word and leak none, seed %i',
  async (seed) => {
    const random = seeded(seed)
    const note = await newNote(alice, [amy, 'writer'], [bob, 'writer'], [dave, 'writer'])
    const tabs = []
    for (const who of [alice, amy, bob, dave]) {
      const first = await note.open(who)
      first.device.tamper = faulty(random, [])
      tabs.push({ who, ...first })
    }
    const reopen = async ({ who, device }) => {
      const wasOffline = device.isOffline
      device.isOffline = true
      const tab = await note.open(device)
      device.isOffline = wasOffline
      return { who, ...tab }
    }
    tabs.push(await reopen(tabs[3]))
    const words = new Set()
    /** For each member who is out: the words that others have typed since. */
    const secrets = new Map()

    async function compact() {
      const { doc, cursor } = await note.read(alice)
      await note.compact(alice, Y.encodeStateAsUpdate(doc), cursor)
    }
    const expectNoLeak = () => {
      for (const { who, text } of tabs)
        expect(wordsIn(text()).filter((word) => secrets.get(who)?.has(word))).toEqual([])
    }

    for (let step = 0; step < 400; step++) {
      const place = random.int(tabs.length)
      const tab = tabs[place]
      const [text, roll] = [tab.doc.getText(), random.int(100)]
      const ends = [0, ...[...tab.text().matchAll(/>/g)].map(({ index }) => index + 1)]
      const at = random.int(ends.length)
      if (roll < 66) {
        const word = `<${step}>`
        text.insert(ends[at], word)
        words.add(word)
        for (const [who, unseen] of secrets) if (who !== tab.who) unseen.add(word)
      } else if (roll < 76 && at > 0) {
        words.delete(tab.text().slice(ends[at - 1], ends[at]))
        text.delete(ends[at - 1], ends[at] - ends[at - 1])
      } else if (roll < 82) tab.device.dropSockets()
      else if (roll < 88) tab.device.isOffline = !tab.device.isOffline
      else if (roll < 92) await compact()
      else if (roll < 95) {
        tab.pear.stop()
        // As long as a page takes to load, in which the store gets its last commit.
        await sleep(100)
        tabs[place] = await reopen(tab)
      } else if (secrets.has(tab.who)) {
        expectNoLeak()
        secrets.delete(tab.who)
        await alice.pear.addMembers(note.clique, [tab.who.did], 'writer')
      } else if (tab.who !== alice) {
        await alice.pear.removeMembers(note.clique, [tab.who.did])
        secrets.set(tab.who, new Set())
      }
      await sleep(random.int(10))
    }
    expectNoLeak()

    await alice.pear.addMembers(note.clique, [amy.did, bob.did, dave.did], 'writer')
    for (const { device } of tabs)
      Object.assign(device, { isOffline: false, tamper: (_, send) => send() })
    for (const { pear } of tabs) await settle(pear)
    const late = await note.open(alice)
    await expect.poll(() => wordsIn(late.text())).toEqual([...words].sort())
    for (const tab of tabs) await expect.poll(tab.text).toBe(late.text())
    expect(
      tabs.flatMap(({ events }) => events).filter((one) => one !== 'refused Forbidden'),
    ).toEqual([])
    expect(words.size).toBeGreaterThan(150)
  },
)
