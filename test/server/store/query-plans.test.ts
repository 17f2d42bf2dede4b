import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import pg from 'pg'
import { startNetwork } from 'pear-pds/testing'
import { expect, test, vi } from 'vitest'
import { bytesOf, get, index, inMs, isPostgres, listed, post } from '../../support/helpers.js'
import { ManualReplica } from '../../support/history.js'
import { runSql } from '../../support/store.js'

const collection = 'com.example.note'

async function addBulk({ accounts: { carol } }) {
  const record = { blob: await carol.pear.uploadBlob(bytesOf('bulk')) }
  for (let i = 0; i < 15; i++) {
    const create = {
      collection: `com.example.bulk${i}`,
      record,
      grantees: [`did:example:${i}`],
      createGranteesClique: true,
    }
    await carol.pear.applyWrites(Array.from({ length: 100 }, () => ({ create })))
  }
}

async function hotPaths({ accounts: { alice, bob, carol }, clock }) {
  const clique = await alice.pear.createClique({ members: [bob.did] })
  const foreign = await carol.pear.createClique({ members: [alice.did, bob.did] })
  const blob = await alice.pear.uploadBlob(bytesOf('bytes'))
  const replica = new ManualReplica(bob, { collection, limit: 1 })
  for (const [rkey, grantee] of [
    ['a', clique],
    ['b', foreign],
    ['c', bob.did],
  ]) {
    await bob.pear.getRecord(
      (await alice.pear.putRecord({ collection, rkey, record: { blob }, grantees: [grantee] })).uri,
    )
  }
  // These share their statements.
  const calls = [alice, carol].flatMap(({ pear }) =>
    ['d', 'e', 'f'].map((rkey) =>
      pear.putRecord({ collection: `${collection}s`, rkey, record: {}, grantees: [foreign] }),
    ),
  )
  await Promise.all((await Promise.all(calls)).map(({ uri }) => bob.pear.getRecord(uri)))
  await bob.pear.getBlob(alice.did, blob.ref.$link)
  await replica.page()
  await alice.pear.addPermission({
    collection,
    rkey: 'c',
    grantees: [bob.did],
    expiresAt: inMs(5000, clock),
  })
  await replica.catchUp()
  for (const reader of [alice, bob]) {
    for (const params of [
      { limit: 1 },
      { reverse: true, includePermissions: true },
      { since: inMs(-9000, clock) },
    ])
      await listed(reader, collection, params)
  }
  clock.advance(5000)
  await index(alice, collection, ['count'])
  await alice.pear.putRecord({ collection, rkey: 'a', record: { blob, text: 'a' } })
  await alice.pear.configureCollection({ collection, keepVersions: 1 })
  for (const { pear } of [alice, bob])
    for (const query of [{ sort: 'count' }, { where: { count: 1 }, search: 'a' }])
      await pear.queryRecords({ collection, ...query })
  const team = await alice.pear.createClique({ collections: [collection] })
  await alice.pear.addMembers(team, [clique], 'writer')
  await carol.pear.acceptInvite((await alice.pear.createInvite(team, { role: 'writer' })).invite)
  const upload = await bob.pear.uploadBlob(bytesOf('more'), 'text/plain', { repo: team })
  const { uri } = await bob.pear.createRecord({
    clique: team,
    collection,
    record: { upload, blob },
  })
  await carol.pear.patchRecord(uri, { increment: { count: 1 } })
  await carol.pear.restoreVersion(uri, (await Array.fromAsync(carol.pear.versions(uri)))[1].cid)
  await carol.pear.deleteRecord(uri)
  await carol.pear.leaveClique(team)
  await alice.pear.deleteRecord({ collection, rkey: 'a' })
  await alice.pear.removeMembers(clique, [bob.did])
  await replica.catchUp()
  await alice.pear.removePermission({ collection, grantees: [bob.did] })
  await alice.pear.addPermission({ collection, grantees: [clique] })
  await get(alice, 'permissions.listAccess', { collection, rkey: 'b' })
  await get(alice, 'permissions.listReach', { did: bob.did })
  await get(alice, 'repo.listDeleted', { collection })
  await alice.pear.deleteClique(clique)

  const { did: repo } = (await post(bob, 'home.createHome', { collections: [collection] })).json
  await post(bob, 'clique.createClique', { repo, members: [carol.did] })
  await bob.pear.createRecord({ repo, collection, record: {} })
  await post(bob, 'home.setStewards', { home: repo, stewards: [carol.did] })
  expect(await listed(carol, collection, { subjects: [repo] })).toHaveLength(1)
  for (const method of ['clique.listCliques', 'home.listHomes']) await get(carol, method)
}

/** Each resolves to the table reads of every statement that `work` ran, with the columns that an index narrows. */
async function sqliteReads(host, work) {
  const db = new Sqlite(join(host.directory, 'pear.sqlite'), { readonly: true })
  const spies = ['all', 'get', 'run'].map((name) =>
    vi.spyOn(Object.getPrototypeOf(db.prepare('select 1')), name),
  )
  await work()
  const calls = spies.flatMap(({ mock }) =>
    mock.contexts.map((statement, i) => [statement, mock.calls[i][0]]),
  )
  vi.restoreAllMocks()
  const own = calls.filter(
    ([{ database, source }, args]) =>
      database.name === db.name && args && !source.includes('signal'),
  )
  return [...new Map(own.map(([{ source }, args]) => [source, args]))].flatMap(([text, args]) => {
    const plan = db
      .prepare(`explain query plan ${text}`)
      .all(args)
      .map(({ detail }) => detail)
    const subqueries = plan.map((step) => /^(?:CO-ROUTINE|MATERIALIZE) (\S+)/.exec(step)?.[1])
    return plan
      .filter(
        (step) =>
          /^(SCAN|SEARCH) /.test(step) &&
          !/VIRTUAL TABLE|CONSTANT ROW/.test(step) &&
          !subqueries.includes(step.split(' ')[1]),
      )
      .map((step) => ({
        text,
        step,
        columns: step.includes('AUTOMATIC') ? [] : (step.match(/\w+(?=[=<>])/g) ?? []),
      }))
  })
}

async function postgresReads(host, work) {
  // A plan lives in its connection, which the pool would close after ten idle seconds.
  const { connect } = pg.Pool.prototype
  vi.spyOn(pg.Pool.prototype, 'connect').mockImplementation(function (...args) {
    this.options.idleTimeoutMillis = 0
    return connect.apply(this, args)
  })
  const spy = vi.spyOn(pg.Client.prototype, 'query')
  await work()
  const calls = new Map(
    spy.mock.calls.flatMap(([config], i) =>
      config.name ? [[config.name, [config, spy.mock.contexts[i]]]] : [],
    ),
  )
  spy.mockRestore()
  const indexes = await runSql(host, 'select * from pg_indexes where schemaname = current_schema')
  const columnsOf = (name) =>
    /\((.*?)\)/.exec(indexes.find(({ indexname }) => indexname === name).indexdef)[1].split(', ')
  const nodes = (node) => [node, ...(node.Plans ?? []).flatMap(nodes)]
  const reads = []
  for (const [name, [{ text, values }, client]] of calls) {
    const args = values.map((value) => (value === null ? 'null' : pg.escapeLiteral(String(value))))
    const { rows } = await client.query(`explain (format json) execute ${name}(${args.join()})`)
    for (const node of nodes(rows[0]['QUERY PLAN'][0].Plan).filter(
      (one) => one['Relation Name'] && one['Node Type'] !== 'ModifyTable',
    )) {
      const condition = node['Index Cond'] ?? ''
      const named = condition.match(/(?<=\()\w+(?= [=<>])/g) ?? []
      // A condition that comes after a skipped column of the index only filters.
      const indexed = node['Index Name'] ? columnsOf(node['Index Name']) : []
      const skipped = indexed.findIndex((column) => !named.includes(column))
      const columns = skipped < 0 ? indexed : indexed.slice(0, skipped)
      // A clique's shares are few, so that index may skip the collection.
      const hasGap =
        node['Index Name'] !== 'share_by_grantee' &&
        named.some((column) => !columns.includes(column))
      reads.push({
        text,
        step: `${node['Index Name']} ${condition}`,
        columns: hasGap ? [] : columns,
      })
    }
  }
  return reads
}

// PostgreSQL keeps a plan, and may have made it in any of these states.
const STATES = {
  empty() {},
  filled: addBulk,
  ...(isPostgres && {
    analysed: (network) => addBulk(network).then(() => runSql(network.hosts.main, 'analyze')),
    'analysed while empty': ({ hosts }) => runSql(hosts.main, 'analyze'),
  }),
}

test.each(Object.keys(STATES))(
  'every hot query reads less than a collection, in a store that is %s',
  async (state) => {
    await using network = await startNetwork({
      hosts: { main: { accounts: ['alice', 'bob', 'carol'], pear: { homes: 'on' } } },
    })
    const { main } = network.hosts
    await STATES[state](network)
    await main.stop()
    await main.start()
    await main.pear.sweep()
    const reads = await (isPostgres ? postgresReads : sqliteReads)(main, () => hotPaths(network))
    expect(reads.length).toBeGreaterThan(100)
    // These have one row for an owner or a collection, or are meant to be read whole.
    const isSmall = ({ step, text }) =>
      /^(SEARCH (h|home|steward) USING PRIMARY|(home|steward)_pkey)/.test(step) ||
      /^SEARCH b USING PRIMARY|^block_pkey|deletion_by_time/.test(step) ||
      text.startsWith('delete from invite where owner') ||
      /^select r\.\* from "(account|collection)" r /.test(text) ||
      /^(SEARCH (a|account|c|collection)( EXISTS)? USING PRIMARY|(account|collection)_pkey)|share_foreign|inbox|mute|nesting|^SEARCH n |^share_pkey \(owner = \$1\)$|^SEARCH s USING PRIMARY KEY \(owner=\?\)$/.test(
        step,
      )
    const isNarrow = (read) =>
      read.columns.some((column) => isSmall(read) || !['owner', 'collection'].includes(column))
    expect(
      reads
        .filter((read) => !isNarrow(read))
        .map(({ step, text }) => `${step}: ${text.replaceAll(/\s+/g, ' ').slice(0, 120)}`),
    ).toEqual([])
  },
)

test.runIf(isPostgres)('a migration may take as long as a large store needs', async () => {
  const spy = vi.spyOn(pg.Client.prototype, 'query')
  await using _ = await startNetwork()
  const builds = spy.mock.calls.filter(([{ text }]) => text?.startsWith('create index'))
  spy.mockRestore()
  expect(new Set(builds.map(([config]) => config.query_timeout))).toEqual(new Set([86_400_000]))
})
