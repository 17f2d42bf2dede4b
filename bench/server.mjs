// A host in a process of its own, which the benchmark steers and watches over IPC.
import { Session } from 'node:inspector/promises'
import { PerformanceObserver, monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { getHeapSpaceStatistics } from 'node:v8'
import { PDS, envToCfg, envToSecrets, readEnv } from '@atproto/pds'
import { installPear } from 'pear-pds'
import { sharesOf } from './profile.mjs'

const env = readEnv()
const pds = await PDS.create(envToCfg(env), envToSecrets(env))
const pear = process.env.WITHOUT_PEAR
  ? undefined
  : await installPear(pds, { sweepSeconds: 86_400, blobGraceSeconds: 86_400 })
if (pear?.failure) throw pear.failure
const listen = pds.app.listen.bind(pds.app)
pds.app.listen = (port) => listen(port, '127.0.0.1')
await pds.start()

// A call that carries no session of this host comes from another host.
const traffic = { calls: 0, limited: 0 }
if (env.rateLimitsEnabled)
  pds.server.prependListener('request', ({ url, headers }, res) => {
    const header = Buffer.from(headers.authorization?.slice(7).split('.')[0] ?? '', 'base64url')
    if (url.includes('network.habitat') && !header.includes('at+jwt')) traffic.calls++
    res.on('finish', () => res.statusCode === 429 && traffic.limited++)
  })

const youngBytes = () =>
  getHeapSpaceStatistics().find((space) => space.space_name === 'new_space').physical_space_size

const inspector = new Session()
const requests = []
let watch
const commands = {
  // Signing up 10,000 accounts would take an hour, and Pear needs only their rows.
  async addActors(dids) {
    const createdAt = new Date().toISOString()
    for (let i = 0; i < dids.length; i += 1000) {
      const rows = dids.slice(i, i + 1000).map((did) => ({ did, createdAt }))
      await pds.ctx.accountManager.db.db.insertInto('actor').values(rows).execute()
    }
  },
  traffic: () => ({
    ...traffic,
    cpuMs: (process.cpuUsage().user + process.cpuUsage().system) / 1000,
  }),
  startLoggingRequests() {
    pds.server.prependListener('request', ({ url, headers }, res) => {
      // With no listener for upgrades, Node hands those over as requests.
      const entry = { path: url.split('?')[0], isUpgrade: !!headers.upgrade, start: Date.now() }
      requests.push(entry)
      res.on('close', () => (entry.end = Date.now()))
    })
    if (pds.server.listenerCount('upgrade') > 0)
      pds.server.prependListener('upgrade', ({ url }) =>
        requests.push({ path: url.split('?')[0], isUpgrade: true, start: Date.now() }),
      )
  },
  loggedRequests: () =>
    requests.map(({ start, end = Date.now(), ...rest }) => ({ ...rest, ms: end - start })),
  sweep: () => pear.sweep(),
  async startProfiling() {
    inspector.connect()
    await inspector.post('Profiler.enable')
    await inspector.post('Profiler.start')
  },
  async stopProfiling() {
    const { profile } = await inspector.post('Profiler.stop')
    inspector.disconnect()
    return sharesOf(profile)
  },
  async startWatching() {
    // This shrinks the heap as a long idle spell does, so no earlier work can hide what this takes.
    globalThis.gc({ type: 'major', execution: 'sync', flavor: 'last-resort' })
    await sleep(500)
    const start = process.memoryUsage.rss()
    const delays = monitorEventLoopDelay({ resolution: 1 })
    delays.enable()
    watch = { start, peak: start, youngStart: youngBytes(), youngPeak: 0, delays, longestGcMs: 0 }
    watch.collections = new PerformanceObserver((list) => {
      for (const { duration } of list.getEntries())
        watch.longestGcMs = Math.max(watch.longestGcMs, duration)
    })
    watch.collections.observe({ type: 'gc' })
    watch.timer = setInterval(() => {
      watch.peak = Math.max(watch.peak, process.memoryUsage.rss())
      watch.youngPeak = Math.max(watch.youngPeak, youngBytes())
    }, 10)
  },
  forgetStalls() {
    watch.delays.reset()
    watch.longestGcMs = 0
  },
  stopWatching() {
    clearInterval(watch.timer)
    watch.delays.disable()
    watch.collections.disconnect()
    const { peak, start, youngPeak, youngStart, delays, longestGcMs } = watch
    return {
      peakMb: peak / 1e6,
      addedMb: (peak - start) / 1e6,
      youngMb: (youngPeak - youngStart) / 1e6,
      longestStallMs: delays.max / 1e6,
      longestGcMs,
    }
  },
}
process.on('message', async ([name, argument]) =>
  process.send({ result: await commands[name](argument) }),
)
process.on('disconnect', () => process.exit())
process.send({})
