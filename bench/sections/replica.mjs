import assert from 'node:assert/strict'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { PearClient } from '../../dist/src/client/index.js'
import { compareLatency, report, reportRatio } from '../measure.mjs'
import { Host, NOTES, TEXT } from '../rig.mjs'
import { keyAt, seed } from '../seed.mjs'

export default async function replica(rig) {
  const host = await Host.start(rig, 'replica')
  const network = { isOffline: false, requests: 0 }
  async function open(name, records) {
    const { did, authorization } = await host.signUp(name)
    await seed(host, (as) =>
      as(did, async ({ record }) => {
        for (let i = 0; i < records; i++) await record(keyAt(i))
      }),
    )
    async function fetchHandler(path, init) {
      if (network.isOffline) throw new TypeError('fetch failed')
      network.requests++
      return fetch(`http://127.0.0.1:${host.port}${path}`, {
        ...init,
        headers: { ...init.headers, authorization },
      })
    }
    const items = new PearClient({ did, fetchHandler }).replica(NOTES)
    await items.sync()
    return items
  }

  // With no store, whose own cost would hide that of the view.
  const sized = [await open('large', 10_000), await open('small', 100)]
  network.isOffline = true
  const writes = sized.map((items) => async () => {
    const { uri } = items.list()[Math.floor(Math.random() * 100)]
    const n = Math.floor(Math.random() * 1e9)
    await items.patch(uri, { set: { n } })
    assert.equal(items.list().length > 0 && items.get(uri).value.n, n)
  })
  reportRatio('A local write and list(), 10,000 against 100', await compareLatency(writes), 'ms', {
    atMost: 2,
  })
  for (const items of sized) items.stop()

  network.isOffline = false
  const items = await open('queue', 0)
  network.isOffline = true
  for (let i = 0; i < 1000; i++) await items.create({ text: TEXT })
  Object.assign(network, { isOffline: false, requests: 0 })
  await items.sync()
  assert.equal(items.list().filter(({ cid }) => cid).length, 1000)
  report('Requests to drain 1,000 writes, with the feed', network.requests, '', { atMost: 10 })
  items.stop()

  for (const names of [
    '{ LocalFirstClient, indexedDbStore }',
    '{ PearClient, indexedDbStore }',
    '*',
  ]) {
    const stdin = { contents: `export ${names} from './dist/src/client/core.js'`, resolveDir: '.' }
    const { outputFiles } = await build({
      stdin,
      bundle: true,
      minify: true,
      format: 'esm',
      write: false,
    })
    report(
      `Bundle of ${names}, gzipped`,
      gzipSync(outputFiles[0].contents, { level: 9 }).length / 1000,
      ' kB',
      { atMost: 15 },
    )
  }
}
