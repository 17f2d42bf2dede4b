// What an app's user waits for, on both databases, beside Parse Server. ROWS picks some by a pattern, and CHART=<file> draws them.
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { startPostgres } from '../../test/support/postgres.mjs'
import { barChart } from '../chart.mjs'
import { deviceOf } from '../device.mjs'
import { LeanHost } from '../lean-host.mjs'
import { compareThroughput, duration, interleave, report, throughput } from '../measure.mjs'
import { throughOAuth } from '../oauth.mjs'
import { startParse } from '../parse.mjs'
import { reportShares } from '../profile.mjs'
import { NOTES, TEXT, madeUpDid } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'
import { deaf, talkingGroup, throughReplica } from '../talk.mjs'

const RECORDS = 5000
const STORES = ['SQLite', 'PostgreSQL']
const ENV = { PDS_DEV_MODE: 'true', PDS_RATE_LIMITS_ENABLED: 'true', NODE_ENV: 'production' }
// A new process runs at about half its speed for the first several seconds.
const WARM_UP_SECONDS = 5

let people = 0
const newAddress = () => `127.1.${++people >> 8}.${people & 255}`

async function newPerson(rig, host) {
  const address = newAddress()
  const signedUp = await host.signUp(`p${people}`, { 'x-forwarded-for': address })
  const account = await throughOAuth(rig, host, signedUp)
  const newDevice = () => deviceOf(host, account, { address: newAddress() })
  return { ...account, ...newDevice(), newDevice }
}

async function newSide(rig, name, databaseUrl, stock) {
  const env = { ...ENV, PEAR_DATABASE_URL: databaseUrl }
  const [host, other] = [
    await LeanHost.start(rig, name, env),
    await LeanHost.start(rig, `${name}2`, env),
  ]
  const [owner, ...members] = [
    await newPerson(rig, host),
    await newPerson(rig, host),
    await newPerson(rig, other),
    await newPerson(rig, stock),
  ]
  // The records for reading are another owner's, so that the feeds of the other rows stay small.
  const keeper = await newPerson(rig, host)
  const shelf = await keeper.pear.createClique({ collections: [NOTES], members: [members[0].did] })
  await seed(host, (as) =>
    as(keeper.did, async ({ record, grant }) => {
      for (let i = 0; i < RECORDS; i++) await record(keyAt(i)).then(() => grant(keyAt(i), shelf))
    }),
  )
  return { host, owner, members, keeper }
}

/** The sides warm up in turns. One that sat idle while the others did would have had its heap shrunk, and be up to a fifth slower. */
async function compareWarm(calls, connections) {
  for (let second = 0; second < WARM_UP_SECONDS; second++)
    for (const call of calls) await throughput(call, 1000, connections)
  return compareThroughput(calls, 5, 1000, connections)
}

async function writeToMember(sides, parse, place) {
  const groups = []
  for (const { owner, members } of sides) {
    const member = members[place]
    const clique = await owner.pear.createClique({ collections: [NOTES], members: [member.did] })
    groups.push(
      await talkingGroup([deaf(throughReplica(owner, clique)), throughReplica(member, clique)]),
    )
  }
  const join = (onHeard) => parse.join(`pair ${place}`, onHeard)
  groups.push(await talkingGroup([deaf(join), join]))
  // The rest lets the writer's own echo end, which would otherwise fall into the next side's turn.
  const times = await interleave(
    groups.map((group) => () => sleep(10).then(() => group.say(0, 1))),
    301,
  )
  for (const group of groups) group.stop()
  return times
}

function firstSync(sides, parse) {
  const samplers = sides.map(({ keeper, members }) => async () => {
    const { pear } = members[0].newDevice()
    const ms = await duration(async () => {
      const notes = pear.replica(NOTES, { subjects: [keeper.did] })
      await new Promise((resolve) => notes.subscribe(() => notes.status === 'live' && resolve()))
      assert.equal(notes.list().length, RECORDS)
    })
    pear.stop()
    return ms
  })
  return interleave([...samplers, () => duration(parse.readAll)], 15)
}

async function gets(sides, parse) {
  const calls = []
  for (const {
    host,
    keeper,
    members: [member],
  } of sides) {
    await member.renewNonce()
    const each = Array.from({ length: 200 }, (_, i) =>
      host.repeatable(({ value }) => assert.equal(value.text, TEXT), member, 'repo.getRecord', {
        params: { repo: keeper.did, collection: NOTES, rkey: keyAt(i) },
      }),
    )
    let turn = 0
    calls.push(() => each[turn++ % each.length]())
  }
  const rates = await compareWarm([...calls, parse.get])
  await reportShares('  Gets on SQLite', sides[0].host, () => throughput(calls[0], 2000))
  return rates
}

/** Each member writes again once all ten have their last write. Signing 200 people in with OAuth would take minutes, and a socket does not use it. */
async function crowd(sides, parse) {
  const tens = (make) => Array.from({ length: 10 }, make)
  const [crowds, everyone] = [[], []]
  for (const { host } of sides) {
    const dids = tens((_, group) => tens((__, i) => madeUpDid(`${group} ${i}`)))
    await host.command('addActors', dids.flat())
    const groups = []
    for (const some of dids) {
      const devices = some.map((did) => deviceOf(host, host.as(did), { address: newAddress() }))
      everyone.push(...devices)
      const clique = await devices[0].pear.createClique({ collections: [NOTES] })
      await devices[0].pear.addMembers(clique, some.slice(1), 'writer')
      groups.push(await talkingGroup(devices.map((device) => throughReplica(device, clique))))
    }
    crowds.push(groups)
  }
  crowds.push(
    await Promise.all(
      tens((_, group) => talkingGroup(tens(() => (onHeard) => parse.join(`${group}`, onHeard)))),
    ),
  )
  const calls = crowds.map((groups) => (member) => groups[member % 10].say(Math.floor(member / 10)))
  const rates = await compareWarm(calls, 100)
  await reportShares('  The crowd on SQLite', sides[0].host, () => throughput(calls[0], 2000, 100))
  for (const { counts } of everyone) assert.equal(counts.limited + counts.limitedOnSockets, 0)
  for (const group of crowds.flat()) group.stop()
  return rates
}

const ROWS = [
  ['A write reaches a member on the same host', 'ms', (...given) => writeToMember(...given, 0)],
  ['A write reaches a member on another Pear host', 'ms', (...given) => writeToMember(...given, 1)],
  ['A write reaches a member on a stock PDS', 'ms', (...given) => writeToMember(...given, 2)],
  ['First sync of 5,000 records', 'ms', firstSync],
  ['Gets with OAuth, on 16 connections', 'a second', gets],
  ['Writes by 100 members, each heard by 10', 'a second', crowd],
]

export default async function apps(rig) {
  const postgres = await startPostgres()
  rig.afterwards = postgres.close
  const parse = await startParse(rig, postgres.url, RECORDS)
  const stock = await LeanHost.start(rig, 'stock', { ...ENV, WITHOUT_PEAR: '1' })
  const sides = [
    await newSide(rig, 'lite', '', stock),
    await newSide(rig, 'pg', postgres.url, stock),
  ]
  console.log(`Against Parse Server ${parse.version}. Above 1x, Pear is faster.`)
  const drawn = []
  for (const [title, unit, measure] of ROWS) {
    if (!new RegExp(process.env.ROWS ?? '').test(title)) continue
    const figures = await measure(sides, parse)
    for (const [index, store] of STORES.entries()) {
      const [own, theirs] = [figures[index], figures[2]]
      const detail = `${own.toFixed(1)} against ${theirs.toFixed(1)} ${unit}`
      report(`${title}, ${store}`, unit === 'ms' ? theirs / own : own / theirs, 'x', {}, detail)
    }
    drawn.push([title, unit, figures])
  }
  const names = [...STORES.map((store) => `Pear on ${store}`), 'Parse, one server']
  if (process.env.CHART) writeFileSync(process.env.CHART, barChart(names, drawn))
  for (const { owner, members, keeper } of sides)
    for (const { pear } of [owner, keeper, ...members]) pear.stop()
}
