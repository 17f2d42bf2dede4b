// A host in a process of its own, which the benchmark steers and watches over IPC.
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { PDS, envToCfg, envToSecrets, readEnv } from '@atproto/pds'
import { installPear } from 'pear-pds'

const env = readEnv()
const pds = await PDS.create(envToCfg(env), envToSecrets(env))
const pear = process.env.WITHOUT_PEAR
  ? undefined
  : await installPear(pds, { sweepSeconds: 86_400, blobGraceSeconds: 86_400 })
if (pear?.failure) throw pear.failure
const listen = pds.app.listen.bind(pds.app)
pds.app.listen = (port) => listen(port, '127.0.0.1')
await pds.start()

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
  sweep: () => pear.sweep(),
  startWatching() {
    globalThis.gc()
    const start = process.memoryUsage.rss()
    const delays = monitorEventLoopDelay({ resolution: 1 })
    delays.enable()
    watch = { start, peak: start, delays }
    watch.timer = setInterval(
      () => (watch.peak = Math.max(watch.peak, process.memoryUsage.rss())),
      10,
    )
  },
  stopWatching() {
    clearInterval(watch.timer)
    watch.delays.disable()
    return { addedMb: (watch.peak - watch.start) / 1e6, longestStallMs: watch.delays.max / 1e6 }
  },
}
process.on('message', async ([name, argument]) =>
  process.send({ result: await commands[name](argument) }),
)
process.on('disconnect', () => process.exit())
process.send({})
