// Pear on both databases beside Parse Server. CHART=<file> draws the result.
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { startPostgres } from '../../test/support/postgres.mjs'
import { barChart } from '../chart.mjs'
import { LeanHost } from '../lean-host.mjs'
import { compareThroughput, reportRatio, throughput } from '../measure.mjs'
import { throughOAuth } from '../oauth.mjs'
import { startParse } from '../parse.mjs'
import { reportShares } from '../profile.mjs'
import { NOTES, TEXT, toClique } from '../rig.mjs'
import { keyAt } from '../seed.mjs'

const RECORDS = 200
const STORES = ['SQLite', 'PostgreSQL']
const CALLS = {
  get: ['Get, as a member', 3, 1.5],
  list: ['List 50, as a member', 3, 1.2],
  create: ['Create, with the grant', undefined, 1.5],
  spread: ['Create, over 16 owners'],
}
const ROUNDS = Number(process.env.ROUNDS ?? 7)
// A new process runs at about half its speed for the first several seconds.
const WARM_UP_SECONDS = 10

/** The sides warm up in turns. One that sat idle while the others did would have had its heap shrunk, and be up to a fifth slower. */
async function compareWarm(calls, rounds = ROUNDS) {
  for (let second = 0; second < WARM_UP_SECONDS; second++)
    for (const call of calls) await throughput(call, 1000)
  return compareThroughput(calls, rounds, 1000)
}

/** `signIn` gives the account as it is to call. */
async function furnish(host, signIn = (account) => account) {
  let people = 0
  const signUp = async () =>
    signIn(await host.signUp(`p${people}`, { 'x-forwarded-for': `127.1.0.${++people}` }))
  const [member, owners] = [await signUp(), []]
  while (owners.length < 16) {
    const owner = await signUp()
    owners.push({
      ...owner,
      ...(await host.call(owner, 'clique.createClique', { body: { members: [member.did] } })),
    })
  }
  async function create(via, owner, more = { collection: 'com.example.draft' }) {
    const body = {
      repo: owner.did,
      record: { text: TEXT },
      grantees: [toClique(owner.clique)],
      ...more,
    }
    assert.ok((await via.call(owner, 'repo.createRecord', { body })).cid)
  }
  for (let i = 0; i < RECORDS; i++)
    await create(host, owners[0], { collection: NOTES, rkey: keyAt(i) })

  /** The calls, through any process of that host. */
  const through = (via) => {
    const gets = Array.from({ length: RECORDS }, (_, i) =>
      via.repeatable(({ value }) => assert.equal(value.text, TEXT), member, 'repo.getRecord', {
        params: { repo: owners[0].did, collection: NOTES, rkey: keyAt(i) },
      }),
    )
    let turn = 0
    return {
      get: () => gets[turn++ % RECORDS](),
      list: via.repeatable(
        ({ records }) => assert.equal(records.length, 50),
        member,
        'repo.listRecords',
        { params: { collection: NOTES, subjects: owners[0].did, limit: 50 } },
      ),
      create: () => create(via, owners[0]),
      spread: () => create(via, owners[turn++ % owners.length]),
    }
  }
  return { ...through(host), host, through, accounts: [member, ...owners] }
}

export default async function peer(rig) {
  const postgres = await startPostgres()
  rig.afterwards = postgres.close
  const envs = ['', postgres.url].map((url) => ({ PEAR_DATABASE_URL: url, NODE_ENV: 'production' }))
  const parse = await startParse(rig, postgres.url, RECORDS)
  const pears = []
  for (const [index, env] of envs.entries())
    pears.push(await furnish(await LeanHost.start(rig, `store${index}`, env)))

  console.log(`Against Parse Server ${parse.version}`)
  const drawn = []
  for (const [name, [title, ...targets]] of Object.entries(CALLS)) {
    if (process.env.CALLS?.includes(name) === false) continue
    const rates = await compareWarm([...pears, parse].map((side) => side[name]))
    for (const [index, store] of STORES.entries())
      reportRatio(`${title}, ${store}`, [rates[index], rates[2]], 'a second', {
        atLeast: targets[index],
      })
    drawn.push([title, rates])
    for (const [index, pear] of targets.length > 0 ? pears.entries() : [])
      await reportShares(`  ${STORES[index]}`, pear.host, () => throughput(pear[name], 3000))
  }
  if (process.env.CHART)
    writeFileSync(
      process.env.CHART,
      barChart([...STORES.map((store) => `Pear on ${store}`), 'Parse Server'], drawn),
    )
  if (process.env.CALLS) return

  const bare = await LeanHost.start(rig, 'bare', {
    WITHOUT_PEAR: '1',
    WITH_EMPTY: '1',
    NODE_ENV: 'production',
  })
  const empty = bare.repeatable(
    (body) => assert.deepEqual(body, {}),
    undefined,
    'com.example.empty',
  )
  reportRatio(
    "An empty handler in the PDS, against Parse's get",
    await compareWarm([empty, parse.get]),
    'a second',
    {},
  )

  const writer = await bare.signUp('writer')
  const body = { collection: NOTES, record: { text: TEXT } }
  const checked = async () =>
    assert.ok((await bare.call(writer, 'com.example.checked', { body })).cid)
  reportRatio(
    "The PDS's checks alone, against Parse's create",
    await compareWarm([checked, parse.create]),
    'a second',
    {},
  )

  const [, one] = pears
  const other = one.through(await LeanHost.start(rig, 'store1', envs[1]))
  for (const name of ['get', 'create', 'spread']) {
    let turn = 0
    const both = () => (Math.floor(turn++ / 3) % 2 ? one : other)[name]()
    reportRatio(
      `Two processes against one: ${CALLS[name][0]}`,
      await compareWarm([both, one[name]], 5),
      'a second',
      {},
    )
  }

  for (const [index, store] of STORES.entries()) {
    const host = await LeanHost.start(rig, `oauth${index}`, {
      ...envs[index],
      PDS_DEV_MODE: 'true',
      PDS_RATE_LIMITS_ENABLED: 'true',
    })
    const pear = await furnish(host, (account) => throughOAuth(rig, host, account))
    // One owner would run out of write points.
    for (const name of ['get', 'list', 'spread']) {
      for (const account of pear.accounts) await account.renewNonce()
      reportRatio(
        `OAuth and limits, ${store}: ${CALLS[name][0]}`,
        await compareThroughput([pear[name], parse[name]], 5, 700),
        'a second',
        {},
      )
    }
  }
}
