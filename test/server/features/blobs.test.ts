import { randomBytes } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text as readText } from 'node:stream/consumers'
import { freePort } from 'pear-pds/testing'
import S3rver from 's3rver'
import { afterAll, describe, expect, onTestFinished, test } from 'vitest'
import { Transactor } from '../../../src/server/store/transactor.js'
import { collectBlobs } from '../../../src/server/features/blobs/blob-collector.js'
import { createHost } from '../../../src/server/host/host.js'
import { findPds } from '../../../src/server/host/pds-module.js'
import { openDatabase } from '../../../src/server/store/open.js'
import {
  bytesOf,
  deleteAccount,
  expectRefusal,
  filesHolding,
  filesUnder,
  get,
  http,
  newAccount,
  newCollection,
  outcome,
  sleep,
  textOf,
  useNetwork,
} from '../../support/helpers.js'
import { cli } from '../../support/process.js'
import { exportOf } from '../../support/moving.js'
import { runSql } from '../../support/store.js'

const LIMIT = 300_000
const s3Folder = mkdtempSync(join(tmpdir(), 'pear-s3-'))
const s3Port = await freePort()
const s3 = new S3rver({
  address: '127.0.0.1',
  port: s3Port,
  directory: s3Folder,
  silent: true,
  configureBuckets: [{ name: 'blobs' }],
})
await s3.run()
afterAll(async () => {
  s3.httpServer.closeAllConnections()
  await s3.close()
  rmSync(s3Folder, { recursive: true })
})
// The local server does not know the checksums that newer clients add to a stream.
process.env.AWS_REQUEST_CHECKSUM_CALCULATION = 'WHEN_REQUIRED'

const env = { PDS_BLOB_UPLOAD_LIMIT: String(LIMIT) }
const { hosts } = await useNetwork({
  hosts: {
    disk: { env },
    s3: {
      env: {
        ...env,
        PDS_BLOBSTORE_DISK_LOCATION: '',
        PDS_BLOBSTORE_S3_BUCKET: 'blobs',
        PDS_BLOBSTORE_S3_UPLOAD_TIMEOUT_MS: '2000',
        PDS_BLOBSTORE_S3_REGION: 'local',
        PDS_BLOBSTORE_S3_ENDPOINT: `http://127.0.0.1:${s3Port}`,
        PDS_BLOBSTORE_S3_FORCE_PATH_STYLE: 'true',
        PDS_BLOBSTORE_S3_ACCESS_KEY_ID: 'S3RVER',
        PDS_BLOBSTORE_S3_SECRET_ACCESS_KEY: 'S3RVER',
      },
    },
    hasty: { pear: { blobGraceSeconds: 60, sweepSeconds: 1 } },
  },
})

const objectsOf = ({ host, did }) =>
  filesUnder(host === hosts.s3 ? s3Folder : join(host.directory, 'blobs')).filter(
    (file) => file.includes(did) && !/_S3rver_(metadata|object\.md5)/.test(file),
  )

describe.each(['disk', 's3'])('on %s', async (store) => {
  const host = hosts[store]
  const [owner, reader] = [await newAccount(host), await newAccount(host)]
  const upload = (body, type = 'application/octet-stream', who = owner) =>
    http(host, who, 'repo.uploadBlob', { body, type })
  const publicBlob = (cid) =>
    http(host, undefined, 'com.atproto.sync.getBlob', { params: { did: owner.did, cid } })
  const stockUpload = async (text) =>
    (await owner.agent.uploadBlob(bytesOf(text), { encoding: 'text/plain' })).data.blob

  async function shared(bytes, type?) {
    const blob = await owner.pear.uploadBlob(bytes, type)
    const key = { collection: newCollection(), rkey: 'a' }
    await owner.pear.putRecord({ ...key, record: { blob }, grantees: [reader.did] })
    return { blob, key, cid: blob.ref.$link }
  }

  test.each([
    ['{"a":1}', 'application/json', 'application/json'],
    ['plain', 'text/plain; charset=utf-8', 'text/plain'],
    ['', 'image/png', 'image/png'],
    ['anything', '*/*', 'application/octet-stream'],
  ])('returns %j uploaded as %s', async (text, type, storedType) => {
    const { json } = await upload(text, type)
    expect(json.blob).toEqual({
      $type: 'blob',
      ref: { $link: json.cid },
      mimeType: storedType,
      size: text.length,
    })
    const { bytes, headers } = await get(owner, 'repo.getBlob', { did: owner.did, cid: json.cid })
    expect({ text: bytes.toString(), type: headers.get('content-type') }).toEqual({
      text,
      type: storedType,
    })
  })

  test('takes the limit and no more, and leaves no file behind', async () => {
    const who = await newAccount(host)
    const tooMuch = randomBytes(LIMIT + 1)
    expectRefusal(await upload(tooMuch, 'a/b', who), 413, /300000 bytes/)
    expectRefusal(await upload(new Blob([tooMuch]).stream(), 'a/b', who), 413, /300000 bytes/)
    expectRefusal(await upload(new Uint8Array(1), '', who), 400, /Content-Type/)
    expect(objectsOf(who)).toEqual([])
    for (let i = 0; i < 2; i++)
      expect((await upload(tooMuch.subarray(1), 'a/b', who)).status).toBe(200)
    expect(objectsOf(who)).toHaveLength(1)
  })

  test('a blob is readable exactly while a readable record references it', async () => {
    const { key, cid, blob } = await shared(bytesOf('photo'))
    const read = () => outcome(reader.pear.getBlob(owner.did, cid))
    expect(await textOf(reader.pear.getBlob(owner.did, cid))).toBe('photo')
    await owner.pear.putRecord({ ...key, record: {} })
    expect(await read()).toBe('Forbidden')
    await owner.pear.putRecord({ ...key, record: { deep: [{ blob }] } })
    expect(await read()).toBe('ok')
    await owner.pear.removePermission({ ...key, grantees: [reader.did] })
    expect(await read()).toBe('Forbidden')
    expect(await outcome(reader.pear.putRecord({ ...key, record: { blob } }))).toBe('BlobNotFound')
    expect(
      await outcome(owner.pear.putRecord({ ...key, record: { blob: { ...blob, size: 1 } } })),
    ).toBe('InvalidSize')
    expect(
      await outcome(
        owner.pear.putRecord({ ...key, record: { blob: { ...blob, mimeType: 'a/b' } } }),
      ),
    ).toBe('InvalidMimeType')
  })

  test('the stock routes know nothing of a private blob, however it was uploaded', async () => {
    const stock = await stockUpload('through the stock route')
    const key = { collection: newCollection(), rkey: 'a', record: { stock } }
    const before = objectsOf(owner).length
    await owner.pear.putRecord(key)
    expect(objectsOf(owner)).toHaveLength(before)
    expect(await textOf(owner.pear.getBlob(owner.did, stock.ref.toString()))).toBe(
      'through the stock route',
    )
    const never = await publicBlob((await reader.pear.uploadBlob(bytesOf('never'))).ref.$link)
    for (const cid of [stock.ref.toString(), (await shared(bytesOf('through Pear'))).cid]) {
      expect(await publicBlob(cid)).toMatchObject({ status: never.status, json: never.json })
      expect(
        (await owner.agent.com.atproto.sync.listBlobs({ did: owner.did })).data.cids,
      ).not.toContain(cid)
    }
  })

  /** As a PDS that keeps the blobs of its own private records in the same table would leave it. */
  async function makePermanent({ ref }) {
    await host.pds.ctx.actorStore.transact(owner.did, async ({ repo: { blob } }) => {
      const row = await blob.db.db
        .selectFrom('blob')
        .selectAll()
        .where('cid', '=', ref.toString())
        .executeTakeFirstOrThrow()
      await blob.verifyBlobAndMakePermanent({ ...row, ref })
    })
  }

  test('a stock blob that is permanent, and in no public record, is not adopted', async () => {
    const blob = await stockUpload('private to something else')
    await makePermanent(blob)
    const write = owner.pear.createRecord({ collection: newCollection(), record: { blob } })
    expect(await outcome(write)).toBe('BlobNotFound')
  })

  test('a pending stock upload is not read once something private has claimed it', async () => {
    const blob = await stockUpload('claimed meanwhile')
    const { stockBlobs } = createHost(host.pds.ctx, await findPds(), { writePoints: 50_000 })
    const pending = await stockBlobs.find(owner.did, blob.ref.toString())
    await makePermanent(blob)
    await expect(stockBlobs.read(pending)).rejects.toBeInstanceOf(Error)
  })

  test('a pending stock upload is still read once a public record has claimed it', async () => {
    const blob = await stockUpload('published meanwhile')
    const { stockBlobs } = createHost(host.pds.ctx, await findPds(), { writePoints: 50_000 })
    const pending = await stockBlobs.find(owner.did, blob.ref.toString())
    const collection = newCollection()
    await owner.agent.com.atproto.repo.createRecord({
      repo: owner.did,
      collection,
      record: { blob },
    })
    expect(await readText(await stockBlobs.read(pending))).toBe('published meanwhile')
  })

  test('the same bytes in a public and a private record outlive each other', async () => {
    const blob = await stockUpload('in both')
    const cid = blob.ref.toString()
    const key = { collection: newCollection(), rkey: 'a', record: { blob } }
    expect(await outcome(owner.pear.putRecord({ ...key, swapRecord: cid }))).toBe('InvalidSwap')
    await owner.agent.com.atproto.repo.putRecord({ ...key, repo: owner.did })
    await owner.pear.putRecord(key)
    await owner.pear.deleteRecord(key)
    expect((await publicBlob(cid)).bytes.toString()).toBe('in both')
    await owner.pear.putRecord(key)
    await owner.agent.com.atproto.repo.deleteRecord({ ...key, repo: owner.did })
    await host.pds.ctx.backgroundQueue.processAll()
    expect(await textOf(owner.pear.getBlob(owner.did, cid))).toBe('in both')
  })

  test('a link serves ranges and ETags, and dies with the access', async () => {
    const { key, cid } = await shared(bytesOf('0123456789'), 'video/mp4')
    const { url } = await reader.pear.getBlobUrl(owner.did, cid)
    const part = await fetch(url, { headers: { range: 'bytes=2-4' } })
    expect({
      status: part.status,
      range: part.headers.get('content-range'),
      text: await part.text(),
    }).toEqual({ status: 206, range: 'bytes 2-4/10', text: '234' })
    expect(part.headers.get('content-disposition')).toMatch(/^inline/)
    expect(await (await fetch(url, { headers: { range: 'bytes=-3' } })).text()).toBe('789')
    expect((await fetch(url, { headers: { range: 'bytes=10-' } })).status).toBe(416)
    const conditional = { headers: { 'if-none-match': part.headers.get('etag') } }
    expect((await fetch(url, conditional)).status).toBe(304)
    expect((await fetch(`${url.slice(0, -3)}AAA`)).status).toBe(403)
    await owner.pear.removePermission({ ...key, grantees: [reader.did] })
    expect((await fetch(url, conditional)).status).toBe(403)
    expect(await outcome(reader.pear.getBlobUrl(owner.did, cid))).toBe('Forbidden')
  })

  test('a link expires', async () => {
    const { cid } = await shared(bytesOf('brief'))
    await expect(reader.pear.getBlobUrl(owner.did, cid, 3601)).rejects.toThrow(/3600/)
    const { url } = await reader.pear.getBlobUrl(owner.did, cid, 60)
    expect((await fetch(url)).status).toBe(200)
    host.clock.advance(60_000)
    expect((await fetch(url)).status).toBe(403)
  })

  test.each(['text/html', 'image/svg+xml', 'application/pdf'])(
    '%s is a sandboxed download',
    async (type) => {
      const { cid } = await shared(bytesOf(`<script>${type}</script>`), type)
      const direct = await get(reader, 'repo.getBlob', { did: owner.did, cid })
      for (const { headers } of [
        direct,
        await fetch((await reader.pear.getBlobUrl(owner.did, cid)).url),
      ]) {
        expect(headers.get('content-disposition')).toMatch(/^attachment/)
        expect(headers.get('x-content-type-options')).toBe('nosniff')
        expect(headers.get('content-security-policy')).toContain('sandbox')
      }
    },
  )

  test('a backup holds the bytes, and doctor finds them all', async () => {
    const { cid } = await shared(bytesOf('worth keeping'))
    const backup = join(host.directory, 'backup')
    expect((await cli(['backup', backup], host.env)).code).toBe(0)
    expect(filesHolding(join(backup, 'blobs'), 'worth keeping')).toHaveLength(1)
    expect((await cli(['doctor'], host.env)).stdout).toMatch(/^(ok: .*\n){5}$/)
    const [object] = objectsOf(owner).filter((file) => readFileSync(file).includes('worth keeping'))
    rmSync(object)
    expect((await cli(['doctor'], host.env)).stdout).toContain(
      `missing the bytes of the blob ${cid}`,
    )
    await owner.pear.uploadBlob(bytesOf('worth keeping'))
  })

  test("deleting an account deletes its objects and nobody else's", async () => {
    const { cid } = await shared(bytesOf('same bytes'))
    const leaver = await newAccount(host)
    await leaver.pear.createRecord({
      collection: newCollection(),
      record: { blob: await leaver.pear.uploadBlob(bytesOf('same bytes')) },
    })
    expect(objectsOf(leaver)).toHaveLength(1)
    await deleteAccount(leaver)
    expect(objectsOf(leaver)).toEqual([])
    expect(await textOf(owner.pear.getBlob(owner.did, cid))).toBe('same bytes')
  })
})

describe('on S3', () => {
  test("an upload or an import may take longer to arrive than the PDS's time for S3", async () => {
    const [owner, other] = [await newAccount(hosts.s3), await newAccount(hosts.s3)]
    const bytes = randomBytes(LIMIT)
    await owner.pear.createRecord({
      collection: newCollection(),
      record: { blob: await owner.pear.uploadBlob(bytes) },
    })
    async function* slowly(body) {
      yield body.subarray(0, 280_000)
      await sleep(2500)
      yield body.subarray(280_000)
    }
    const send = (who, method, body) =>
      http(who.host, who, method, { body: ReadableStream.from(slowly(body)), type: 'a/b' })
    const answers = await Promise.all([
      send(owner, 'repo.importRepo', await exportOf(owner)),
      send(other, 'repo.uploadBlob', bytes),
    ])
    expect(answers.map(({ status }) => status)).toEqual([200, 200])
  })

  test('NoSuchKey in answer to a delete ends an erasure too', async () => {
    const owner = await newAccount(hosts.s3)
    await owner.pear.uploadBlob(bytesOf('bytes'))
    const [serve] = s3.httpServer.listeners('request')
    s3.httpServer.removeAllListeners('request').on('request', (req, res) => {
      if (req.method !== 'DELETE') return serve(req, res)
      res
        .writeHead(404, { 'content-type': 'application/xml' })
        .end('<Error><Code>NoSuchKey</Code></Error>')
    })
    onTestFinished(() => void s3.httpServer.removeAllListeners('request').on('request', serve))
    await deleteAccount(owner)
    expect(
      await runSql(hosts.s3, `select * from loose_object where owner = '${owner.did}'`),
    ).toEqual([])
  })

  test('db restore puts back an object that is lost', async () => {
    const owner = await newAccount(hosts.s3)
    const blob = await owner.pear.uploadBlob(bytesOf('lost'))
    await owner.pear.createRecord({ collection: newCollection(), record: { blob } })
    const folder = join(hosts.s3.directory, 'to-restore')
    expect(await cli(['backup', folder], hosts.s3.env)).toMatchObject({ code: 0 })
    rmSync(objectsOf(owner)[0])
    await hosts.s3.stop()
    const { code, output } = await cli(['db', 'restore', folder], hosts.s3.env)
    await hosts.s3.start()
    expect(
      { code, text: await textOf(owner.pear.getBlob(owner.did, blob.ref.$link)) },
      output,
    ).toEqual({ code: 0, text: 'lost' })
  })
})

describe('collection', () => {
  test('takes what has had no reference for the grace period', async () => {
    const owner = await newAccount(hosts.hasty)
    const key = { collection: newCollection(), rkey: 'a' }
    const kept = await owner.pear.uploadBlob(bytesOf('kept'))
    await owner.pear.putRecord({
      ...key,
      record: { kept, dropped: await owner.pear.uploadBlob(bytesOf('dropped')) },
    })
    await owner.pear.putRecord({ ...key, record: { kept } })
    await owner.pear.uploadBlob(bytesOf('abandoned'))
    hosts.hasty.clock.advance(61_000)
    await expect.poll(() => objectsOf(owner)).toHaveLength(1)
    expect(await textOf(owner.pear.getBlob(owner.did, kept.ref.$link))).toBe('kept')
  })

  test('spares a blob that is referenced after it was picked', async () => {
    const { directory, env: settings } = hosts.disk
    const owner = await newAccount(hosts.disk)
    const blob = await owner.pear.uploadBlob(bytesOf('just in time'))
    hosts.disk.clock.advance(2)
    const db = await openDatabase(
      { databaseUrl: process.env.PEAR_DATABASE_URL, databaseSchema: settings.PEAR_DATABASE_SCHEMA },
      {
        accountDbLocation: join(directory, 'account.sqlite'),
        sqliteDriverPath: () => 'better-sqlite3',
      },
    )
    onTestFinished(() => db.close())
    const everPicked = []
    // No request can be timed to land between the collector's read and its write.
    async function all(...query) {
      const picked = await db.all(...query)
      everPicked.push(...picked.map(({ cid }) => cid))
      await owner.pear.createRecord({ collection: newCollection(), record: { blob } })
      return picked
    }
    await collectBlobs(
      { all },
      new Transactor(db, []),
      hosts.disk.clock.now(),
      new AbortController().signal,
    )
    expect(everPicked).toContain(blob.ref.$link)
    expect(await textOf(owner.pear.getBlob(owner.did, blob.ref.$link))).toBe('just in time')
  })

  test('loses nothing when it races new references', async () => {
    const { clock, pear } = hosts.disk
    const owner = await newAccount(hosts.disk)
    const collection = newCollection()
    const blobs = await Promise.all(
      Array.from({ length: 100 }, (_, i) => owner.pear.uploadBlob(bytesOf(`racer ${i}`))),
    )
    clock.advance(3_600_001)
    // The sweep starts once some references have won, and the last waits for it, so both sides occur.
    const racers = []
    const queue = blobs.values()
    let sweep
    async function lane() {
      for (const blob of queue) {
        if (racers.length >= 20) sweep ??= pear.sweep()
        if (blob === blobs.at(-1)) await sweep
        const result = await outcome(owner.pear.createRecord({ collection, record: { blob } }))
        racers.push({ result, cid: blob.ref.$link })
      }
    }
    await Promise.all(Array.from({ length: 10 }, lane))
    expect(new Set(racers.map(({ result }) => result))).toEqual(new Set(['ok', 'BlobNotFound']))
    clock.advance(3_600_001)
    await pear.sweep()
    for (const { result, cid } of racers)
      expect(await outcome(owner.pear.getBlob(owner.did, cid))).toBe(result)
    expect(objectsOf(owner)).toHaveLength(racers.filter(({ result }) => result === 'ok').length)
  })
})

test('on S3, an encrypted blob is served whole and in ranges, and the bucket shows none of it', async () => {
  const host = hosts.s3
  await host.stop()
  host.options.pear = { encryptionKey: 'ef'.repeat(32) }
  await host.start()
  const owner = await newAccount(host)
  const params = {
    did: owner.did,
    cid: (await owner.pear.uploadBlob(bytesOf('medlar jelly'))).ref.$link,
  }
  const part = await http(host, owner, 'repo.getBlob', { params, headers: { range: 'bytes=7-' } })
  expect({
    whole: await textOf(owner.pear.getBlob(owner.did, params.cid)),
    part: `${part.bytes}`,
  }).toEqual({ whole: 'medlar jelly', part: 'jelly' })
  expect(objectsOf(owner).filter((file) => readFileSync(file).includes('medlar'))).toEqual([])
})
