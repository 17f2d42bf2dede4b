// Each costly input beside an account that only wants its own calls answered.
// CASES=<pattern> picks cases by name. RECORDS sets the size of a large account, and VERSIONS that of a long history.
import assert from 'node:assert/strict'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { CASES, Member, tagsOf } from '../costly-cases.mjs'
import { duration, report } from '../measure.mjs'
import { Host, NOTES, TEXT } from '../rig.mjs'

const isWanted = (name) => new RegExp(process.env.CASES ?? '').test(name)

export default async function bystander(rig) {
  const host = await Host.start(rig, 'bystander')
  const calls = await callsOf(host, await host.signUp('bystander'))
  if (isWanted('disk')) await indexDisk(new Member(host, await host.signUp('disk')))
  for (const [index, [name, prepare]] of Object.entries(CASES).entries()) {
    if (!isWanted(name)) continue
    const run = await prepare(new Member(host, await host.signUp(`member${index}`)))
    let slowest, ms, outcome
    const { longestStallMs } = await host.watch(async () => {
      const work = duration(async () => (outcome = await run()))
      ;[slowest, ms] = await Promise.all([slowestDuring(work, calls), work])
    })
    console.log(`${name}: ${ms.toFixed(0)} ms${typeof outcome === 'string' ? `, ${outcome}` : ''}`)
    report('  Longest stall', longestStallMs, ' ms', { atMost: 250 })
    report("  The bystander's slowest call", slowest.ms, ' ms', { atMost: 1000 }, slowest.name)
  }
}

async function callsOf(shared, who) {
  // With connections of its own, as another device has.
  const host = Object.assign(Object.create(shared), { agent: new Agent({ keepAlive: true }) })
  const key = { repo: who.did, collection: NOTES, rkey: 'a' }
  const calls = {
    put: () => host.call(who, 'repo.putRecord', { body: { ...key, record: { text: TEXT } } }),
    get: () => host.call(who, 'repo.getRecord', { params: key }),
    list: () => host.call(who, 'repo.listRecords', { params: { collection: NOTES } }),
    feed: () => host.call(who, 'sync.listChanges', { params: { collection: NOTES } }),
    'public route': () =>
      host.call(undefined, 'com.atproto.repo.listRecords', {
        params: { repo: who.did, collection: NOTES },
      }),
  }
  for (const call of Object.values(calls)) await call()
  return calls
}

/** A call that fails counts as one that never ended. */
async function slowestDuring(work, calls) {
  const slowest = { ms: 0 }
  let isOver = false
  const keepCalling = async ([name, call]) => {
    for (; !isOver; await sleep(20)) {
      const timed = await duration(call).then(
        (ms) => ({ ms, name }),
        (error) => ({ ms: Infinity, name: error.message }),
      )
      if (timed.ms > slowest.ms) Object.assign(slowest, timed)
    }
  }
  await Promise.all([
    work.finally(() => (isOver = true)),
    ...Object.entries(calls).map(keepCalling),
  ])
  return slowest
}

async function indexDisk(member) {
  await member.index(['tags'])
  const counted = async () => (await member.host.call(member.who, 'repo.describeRepo')).usage.bytes
  for (const [records, count] of [
    [4, 99_000],
    [500, 900],
    [2000, 40],
  ]) {
    const [disk, bytes] = [await storeBytes(member.host), await counted()]
    await member.fill(records, () => ({ tags: tagsOf(count) }))
    const added = (await counted()) - bytes
    assert.ok(added > 0)
    const ratio = ((await storeBytes(member.host)) - disk) / added
    report(`Disk against quota, ${records} records of ${count} tags`, ratio, 'x', {})
  }
}

async function storeBytes({ directory, schema }) {
  const { PEAR_DATABASE_URL: connectionString } = process.env
  if (!connectionString) {
    const db = new Sqlite(join(directory, 'pear.sqlite'), { readonly: true })
    const [pages, size] = ['page_count', 'page_size'].map((name) =>
      db.pragma(name, { simple: true }),
    )
    db.close()
    return pages * size
  }
  const client = await new pg.Client({ connectionString }).connect()
  const { rows } = await client.query(
    `select sum(pg_total_relation_size(oid)) as bytes from pg_class
    where relkind = 'r' and relnamespace = cast($1 as regnamespace)`,
    [schema],
  )
  await client.end()
  return Number(rows[0].bytes)
}
