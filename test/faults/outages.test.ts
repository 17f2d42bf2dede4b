import { execFileSync } from 'node:child_process'
import { renameSync, rmSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { freePort } from 'pear-pds/testing'
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { PostgresSignals } from '../../src/server/store/postgres/signals.js'
import {
  bearer,
  blobFiles,
  bytesOf,
  get,
  listed,
  outcome,
  post,
  sleep,
  textOf,
} from '../support/helpers.js'
import { ManualReplica } from '../support/history.js'
import { startPostgres } from '../support/postgres.mjs'
import { cli, serve } from '../support/process.js'
import { STORES, stoppedHost } from './stores.js'

const collection = 'com.example.note'
const put = (who, rkey, size = 1) =>
  outcome(who.pear.putRecord({ collection, rkey, record: { text: 'x'.repeat(size) } }))

async function expectHealthy(host) {
  expect((await cli(['doctor'], host.env)).stdout).toMatch(/^(ok: .*\n){5}$/)
}

describe.each(STORES)('on %s', (_, url) => {
  test('a full disk refuses writes, loses none, and recovers', async () => {
    const { host, alice } = await stoppedHost(url)
    const server = await serve(host)
    // Files may not grow past the limit, which needs no privileges, unlike a small file system.
    const limitFiles = (bytes) =>
      execFileSync('prlimit', ['--pid', String(server.pid), `--fsize=${bytes}:unlimited`])
    limitFiles(2_000_000)
    // The server's disk is not ours to fill, so there a trigger raises what it would.
    const client = url && (await new pg.Client(url).connect())
    const schema = host.env.PEAR_DATABASE_SCHEMA
    if (client) {
      onTestFinished(() => client.end())
      await client.query(`create function ${schema}.is_full() returns trigger language plpgsql as 'begin raise disk_full; end';
        create trigger is_full before insert on ${schema}.record for each row when (new.rkey > 'k15') execute function ${schema}.is_full()`)
    }

    const rkeys = Array.from({ length: 30 }, (_, i) => `k${10 + i}`)
    const results = []
    for (let i = 0; i < rkeys.length; i += 3)
      results.push(
        ...(await Promise.all(rkeys.slice(i, i + 3).map((rkey) => put(alice, rkey, 150_000)))),
      )
    expect([...new Set(results)]).toEqual(['ok', url ? 'StorageFull' : 'StoreUnavailable'])
    expect(await outcome(alice.pear.uploadBlob(new Uint8Array(3_000_000)))).toMatch(
      /StoreUnavailable/,
    )
    const acknowledged = rkeys.filter((_, i) => results[i] === 'ok')
    expect(await listed(alice, collection, { reverse: true })).toEqual(acknowledged)

    limitFiles('unlimited')
    if (client) await client.query(`drop function ${schema}.is_full cascade`)
    expect(await put(alice, 'later', 150_000)).toBe('ok')
    expect(await listed(alice, collection, { reverse: true })).toEqual([...acknowledged, 'later'])
    await expectHealthy(host)
  })

  test('a failing blob store gives a clear error, and recovers', async () => {
    const { host, alice } = await stoppedHost(url)
    await serve(host)
    const blob = await alice.pear.uploadBlob(bytesOf('before'))
    const folder = join(host.directory, 'blobs')
    renameSync(folder, `${folder}.away`)
    writeFileSync(folder, '')
    expect(await outcome(alice.pear.uploadBlob(new Uint8Array(2_000_000)))).toBe(
      'BlobStoreUnavailable',
    )
    expect(await outcome(alice.pear.getBlob(alice.did, blob.ref.$link))).toBe(
      'BlobStoreUnavailable',
    )
    expect(await put(alice, 'a')).toBe('ok')
    rmSync(folder)
    renameSync(`${folder}.away`, folder)
    expect(await textOf(alice.pear.getBlob(alice.did, blob.ref.$link))).toBe('before')
    expect(await outcome(alice.pear.uploadBlob(bytesOf('after')))).toBe('ok')
    await expectHealthy(host)
  })

  test('an upload or an import that is cut short leaves nothing', async () => {
    const { host, alice } = await stoppedHost(url)
    await serve(host)
    const bytes = new Uint8Array(3_000_000)
    await alice.pear.putRecord({
      collection,
      rkey: 'a',
      record: { blob: await alice.pear.uploadBlob(bytes) },
    })
    const car = await (await alice.pear.exportRepo()).bytes()
    const { usage } = await alice.pear.describeRepo()
    for (const [method, body] of [
      ['uploadBlob', bytes],
      ['importRepo', car],
    ]) {
      const headers = {
        ...bearer(alice),
        'content-type': 'application/vnd.ipld.car',
        'content-length': body.length,
      }
      const upload = request(`${host.url}/xrpc/network.habitat.repo.${method}`, {
        method: 'POST',
        headers,
      }).on('error', () => {})
      upload.write(body.subarray(0, 1_000_000))
      await expect.poll(() => blobFiles(alice)).toHaveLength(2)
      upload.destroy()
      await expect.poll(() => blobFiles(alice)).toHaveLength(1)
    }
    expect((await alice.pear.describeRepo()).usage).toEqual(usage)
  })
})

test('a SQLite file that another program locks refuses writes, still reads, and recovers', async () => {
  const { host, alice } = await stoppedHost('')
  await serve(host)
  await put(alice, 'a')
  const intruder = new Sqlite(join(host.directory, 'pear.sqlite')).exec('begin immediate')
  const refused = put(alice, 'b')
  expect(await listed(alice, collection)).toEqual(['a'])
  expect(await refused).toBe('StoreUnavailable')
  intruder.close()
  expect({ write: await put(alice, 'c'), listed: await listed(alice, collection) }).toEqual({
    write: 'ok',
    listed: ['c', 'a'],
  })
})

test('a PostgreSQL server that goes away, even before Pear starts, is used again when it is back', async () => {
  const postgres = await startPostgres()
  onTestFinished(() => postgres.close())
  const { host, alice } = await stoppedHost(postgres.url)
  await postgres.crash()
  const server = await serve(host)
  expect({ write: await put(alice, 'a'), output: server.output }).toEqual({
    write: 'PearUnavailable',
    output: expect.stringContaining('ECONNREFUSED'),
  })
  await postgres.start()
  await expect.poll(() => put(alice, 'a')).toBe('ok')

  await postgres.crash()
  expect({ write: await put(alice, 'b'), list: await outcome(listed(alice, collection)) }).toEqual({
    write: 'StoreUnavailable',
    list: 'StoreUnavailable',
  })
  expect((await get(alice, 'com.atproto.server.getSession')).status).toBe(200)
  await postgres.start()
  const replica = new ManualReplica(alice, { collection })
  expect(await replica.catchUp()).toEqual(['put a'])

  await expect
    .poll(() => PostgresSignals.hasListeners(postgres.url, host.env.PEAR_DATABASE_SCHEMA))
    .toBe(true)
  const page = replica.page({ waitMs: 25_000 })

  const port = await freePort()
  await serve(host, { PDS_PORT: port })
  await post({ ...alice, host: { url: `http://localhost:${port}` } }, 'repo.putRecord', {
    repo: alice.did,
    collection,
    record: {},
  })
  expect((await Promise.race([page, sleep(10_000, {}, { ref: false })])).changes).toHaveLength(1)
})
