// Typing together, beside Hocuspocus. MINUTES is how long the crowd types.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { PearProvider } from 'pear-pds/yjs'
import * as Y from 'yjs'
import { deviceOf } from '../device.mjs'
import { startHocuspocus } from '../hocuspocus.mjs'
import { duration, interleave, median, report, reportRatio, until } from '../measure.mjs'
import { Host, NOTES, startPearAndStock } from '../rig.mjs'
import { typist } from '../typist.mjs'

const MINUTES = Number(process.env.MINUTES ?? 10)
const KEYSTROKES = 100_000
const TYPISTS = 50

export default async function documents(rig) {
  const [host, stock] = await startPearAndStock(rig, { PDS_RATE_LIMITS_ENABLED: 'true' })
  const group = await newGroup(host, stock)
  await keystroke(group, await startHocuspocus(rig))
  // Months of typing in a few seconds would pass the rate limits.
  await longLife(await newGroup(await Host.start(rig, 'quick', { PDS_DEV_MODE: 'true' }), stock))
  if (MINUTES > 0) await crowd(group)
}

let people = 0

async function signUp(host) {
  const address = `127.1.0.${++people}`
  return deviceOf(host, await host.signUp(`p${people}`, { 'x-forwarded-for': address }), {
    address,
  })
}

async function newGroup(host, stock) {
  const owner = await signUp(host)
  const clique = await owner.pear.createClique({ collections: [NOTES] })
  return {
    host,
    owner,
    async newMember(at = stock) {
      const member = await signUp(at)
      await owner.pear.addMembers(clique, [member.did], 'writer')
      return member
    },
    newNote: async () =>
      (await owner.pear.createRecord({ clique, collection: NOTES, record: {} })).uri,
  }
}

async function open(device, uri) {
  device.notes ??= device.pear.replica(NOTES)
  const provider = new PearProvider(device.notes, uri, new Y.Doc())
  await new Promise((resolve) => provider.once('sync', resolve))
  return provider
}

async function keystroke({ owner, newMember, newNote }, hocuspocus) {
  const [member, uri] = [await newMember(), await newNote()]
  const pears = [await open(owner, uri), await open(member, uri)]
  const others = [0, 1].map(() => hocuspocus.open('note', new Y.Doc()))
  await until(() => others.every(({ isSynced }) => isSynced))
  const pairs = [pears.map(({ doc }) => doc), others.map(({ document }) => document)]
  const samplers = pairs.map(([from, to]) => async () => {
    // With the other side's turn, that is a quick typist.
    await sleep(50)
    return duration(() => {
      const arrived = new Promise((resolve) => to.once('update', resolve))
      from.getText().insert(0, 'a')
      return arrived
    })
  })
  const name = `A keystroke to a stock PDS, against Hocuspocus ${hocuspocus.version}`
  reportRatio(name, await interleave(samplers, 301), 'ms', { atMost: 2 })
  for (const provider of [...pears, ...others]) provider.destroy()
  member.pear.stop()
}

async function longLife({ owner, newMember, newNote }) {
  const [reader, used, fresh] = [await newMember(), await newNote(), await newNote()]
  const writer = await open(owner, used)
  const press = typist(writer.doc.getText(), 1)
  // Each key is an update of its own, as when a person types.
  for (let typed = 1; typed <= KEYSTROKES; typed++) {
    press()
    if (typed % 50 !== 0) continue
    await writer.flush()
    await sleep(5)
  }
  await sleep(500)
  const encoded = Y.encodeStateAsUpdate(writer.doc)
  const copy = await open(owner, fresh)
  Y.applyUpdate(copy.doc, encoded)
  await copy.flush()
  const text = writer.doc.getText().toString()
  for (const provider of [writer, copy]) provider.destroy()

  const samplers = [used, fresh].map((uri) => async () => {
    let provider
    const ms = await duration(async () => (provider = await open(reader, uri)))
    assert.equal(provider.doc.getText().toString(), text)
    provider.destroy()
    await sleep(100)
    return ms
  })
  reportRatio(
    'Opening after 100,000 keystrokes, against a fresh copy',
    await interleave(samplers, 31),
    'ms',
    { atMost: 2 },
  )
  const { bytes, keptBytes } = await owner.pear.describeDocument(used)
  reportRatio(
    '  what it stores, against its encoded size',
    [bytes / 1000, encoded.length / 1000],
    'kB',
    { atMost: 3 },
  )
  report('  and what is kept for 30 days', keptBytes / 1e6, ' MB', {})
  for (const { pear } of [owner, reader]) pear.stop()
}

/** Each moves their cursor with each key, as an editor does. */
async function crowd({ host, owner, newMember, newNote }) {
  const uri = await newNote()
  const devices = [owner]
  while (devices.length < TYPISTS)
    devices.push(await newMember(devices.length % 2 ? host : undefined))
  const providers = []
  for (const device of devices) providers.push(await open(device, uri))
  let [problems, keys] = [0, 0]
  for (const provider of providers)
    for (const name of ['refused', 'reset', 'error']) provider.on(name, () => problems++)
  const { cpuMs } = await host.command('traffic')
  const start = performance.now()
  const end = start + MINUTES * 60_000
  const delays = []
  async function type({ doc, awareness }, index) {
    const press = typist(doc.getText(), index + 1)
    for (let due = start + (200 * index) / TYPISTS; due < end; due += 200, keys++) {
      await sleep(Math.max(0, due - performance.now()))
      awareness.setLocalStateField('cursor', press())
      if (index === 0) doc.getMap('clock').set('at', performance.now())
    }
  }
  const clock = providers[1].doc.getMap('clock')
  clock.observe(() => delays.push(performance.now() - clock.get('at')))
  await Promise.all(providers.map(type))
  const seconds = (performance.now() - start) / 1000
  const busy = ((await host.command('traffic')).cpuMs - cpuMs) / (10 * seconds)
  await Promise.all(providers.map((provider) => provider.flush()))
  const late = await open(owner, uri)
  const text = late.doc.getText().toString()
  await until(() => providers.every(({ doc }) => doc.getText().toString() === text), 60_000)
  const limited = devices.reduce(
    (sum, { counts }) => sum + counts.limited + counts.limitedOnSockets,
    0,
  )
  const detail = `${keys} keys in ${seconds.toFixed(0)} s, and equal documents of ${text.length} letters`
  report(`Refusals of ${TYPISTS} typists`, problems + limited, '', { atMost: 0 }, detail)
  report('  keys a second, of each', keys / seconds / TYPISTS, '', { atLeast: 4.99 })
  report('  a key reaches another in', median(delays), ' ms', {}, 'all of them run in one process')
  report("  the host's share of a core", busy, '%', {})
  for (const { pear } of devices) pear.stop()
}
