import { mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { AtpAgent } from '@atproto/api'
import { xrpc } from '@atproto/lex'
import { lexicons } from 'pear-pds/client'
import { afterAll, expect, test } from 'vitest'
import { admin, bearer, bytesOf, filesUnder, http, useNetwork } from '../support/helpers.js'
import { ROOT, run } from '../support/process.js'

const { accounts, hosts } = await useNetwork({
  hosts: { main: { accounts: ['alice', 'bob'], pear: { homes: 'on' } } },
})
const { alice, bob } = accounts
const require = createRequire(import.meta.url)
const folder = join(dirname(require.resolve('pear-pds/package.json')), 'lexicons')
// Inside the checkout, so that the generated code finds its libraries.
const out = mkdtempSync(join(ROOT, '.generated-'))
afterAll(() => rmSync(out, { recursive: true }))

const connection = { service: hosts.main.url, headers: bearer(alice) }
const key = { repo: alice.did, collection: 'com.example.note' }
const grantees = [{ $type: 'network.habitat.grantee#didGrantee', did: bob.did }]

async function generate(script, ...args) {
  const { code, output } = await run(process.execPath, [
    join(ROOT, 'node_modules/@atproto', script),
    ...args,
  ])
  expect(code, output).toBe(0)
}

test('every method in the lexicons has a handler', async () => {
  expect(lexicons).toHaveLength(filesUnder(folder).length)
  for (const { id, defs } of lexicons.filter((lexicon) => lexicon.defs.main)) {
    const { status } = await http(hosts.main, undefined, id, {
      body: defs.main.type === 'query' ? undefined : {},
    })
    // With no credentials, each is served or refused by its own handler. One that is missing gets 501.
    expect(status, id).toBeOneOf([200, 400, 401])
  }
})

test('agent.call works with the exported documents, and every answer is valid by them', async () => {
  const agent = new AtpAgent({ service: hosts.main.url })
  await agent.login({ identifier: alice.did, password: alice.password })
  for (const lexicon of structuredClone(lexicons)) agent.lex.add(lexicon)
  const call = async (method, ...args) =>
    (await agent.call(`network.habitat.${method}`, ...args)).data
  const { blob, cid } = await call('repo.uploadBlob', {}, bytesOf('photo'), {
    encoding: 'image/png',
  })
  const { clique, uri } = await call(
    'repo.createRecord',
    {},
    { ...key, rkey: 'a', record: { blob }, grantees, createGranteesClique: true },
  )
  expect((await call('repo.getRecord', { ...key, rkey: 'a' })).value.blob.ref.toString()).toBe(cid)
  expect(
    await alice.pear.putRecord({ ...key, rkey: 'a', record: { blob, link: blob.ref } }),
  ).toMatchObject({ uri })

  const { did: home } = await call('home.createHome', {}, { collections: [key.collection] })
  const known = {
    ...key,
    rkey: 'a',
    did: alice.did,
    home,
    cid,
    clique,
    room: clique,
    includePermissions: true,
  }
  for (const { id, defs } of lexicons.filter((lexicon) => lexicon.defs.main?.type === 'query')) {
    const params = Object.fromEntries(
      Object.entries(known).filter(([name]) => defs.main.parameters?.properties[name]),
    )
    const headers = id.includes('operator') ? { authorization: admin(hosts.main) } : {}
    const { json } = await http(hosts.main, alice, id, { params, headers })
    if (!defs.main.output.schema) continue
    expect(() => agent.lex.assertValidXrpcOutput(id, json), id).not.toThrow()
  }
})

test('a client from @atproto/lex calls a live host', async () => {
  await generate(
    'lex/bin/lex',
    'build',
    '--lexicons',
    folder,
    '--out',
    join(out, 'lex'),
    '--index-file',
  )
  const { repo } = (await import(join(out, 'lex/index.ts'))).network.habitat
  await xrpc(connection, repo.putRecord, {
    body: { ...key, rkey: 'lex', record: { n: 1 }, grantees },
  })
  const { body } = await xrpc(connection, repo.getRecord, {
    params: { ...key, rkey: 'lex', includePermissions: true },
  })
  expect(body).toMatchObject({ value: { n: 1 }, permissions: grantees })
})

test('a client from @atproto/lex-cli calls a live host', async () => {
  await generate('lex-cli/bin.js', 'gen-api', '--yes', join(out, 'cli'), ...filesUnder(folder))
  const { AtpBaseClient } = await import(join(out, 'cli/index.ts'))
  const { repo } = new AtpBaseClient(connection).network.habitat
  await repo.putRecord({ ...key, rkey: 'cli', record: { n: 2 }, grantees })
  const { data } = await repo.getRecord({ ...key, rkey: 'cli', includePermissions: true })
  expect(data).toMatchObject({ value: { n: 2 }, permissions: grantees })
})
