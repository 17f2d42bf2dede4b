import { cpSync, mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { PDS, envToCfg, envToSecrets, httpLogger } from '@atproto/pds'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { freePort } from 'pear-pds/testing'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Metrics } from '../../../src/server/api/http/metrics.js'
import { METHODS } from '../../../src/server/api/methods.js'
import { NEWEST_PDS, untestedPdsWarning } from '../../../src/server/host/compatibility.js'
import { findPds } from '../../../src/server/host/pds-module.js'
import { install } from '../../../src/server/install.js'
import { newCollection, post, useNetwork } from '../../support/helpers.js'
import { ROOT, launch } from '../../support/process.js'

const { accounts, hosts } = await useNetwork({ hosts: { main: { accounts: ['alice'] } } })
const { alice } = accounts
const { main } = hosts

/** The built package in a folder of its own, with a later minor release of the OpenTelemetry API. */
function installApart() {
  const folder = join(dirname(main.directory), 'apart')
  const [from, to] = [join(ROOT, 'node_modules'), join(folder, 'node_modules')]
  for (const name of ['dist', 'lexicons', 'package.json', 'node_modules/@opentelemetry/api'])
    cpSync(join(ROOT, name), join(folder, name), { recursive: true })
  for (const name of readdirSync(from))
    if (name !== '@opentelemetry') symlinkSync(join(from, name), join(to, name))
  const file = join(to, '@opentelemetry/api/build/src/version.js')
  writeFileSync(file, readFileSync(file, 'utf8').replace(/'1\.\d+\.\d+'/, "'1.999.0'"))
  return join(folder, 'dist/src/register.js')
}

// A PDS with an exporter, which here answers at /metrics.
const ENTRY_SCRIPT = `
  import { metrics } from '@opentelemetry/api'
  import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
  import { PDS } from '@atproto/pds'
  const reader = new MetricReader()
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))
  await PDS.run({
    onCreated: (pds) => void pds.app.get('/metrics', async (req, res) =>
      res.json((await reader.collect()).resourceMetrics.scopeMetrics)),
    onStarted: () => console.log('Serving'),
  })`

const pointsOf = (scopes, name) =>
  scopes
    .flatMap(({ metrics }) => metrics)
    .filter(({ descriptor }) => descriptor.name === name)
    .flatMap(({ dataPoints }) =>
      dataPoints.map(({ attributes, value }) => ({ ...attributes, value })),
    )

test("a preload with another OpenTelemetry API reports a push and its refusals to the PDS's exporter", async () => {
  await main.stop()
  onTestFinished(() => main.start())
  await launch(process.execPath, ['--input-type=module', '--eval', ENTRY_SCRIPT], {
    cwd: ROOT,
    env: { ...main.env, NODE_OPTIONS: `--import=${installApart()}` },
    ready: /Serving/,
  })
  const create = { action: 'create', collection: newCollection(), rkey: 'a', record: {} }
  const writes = [1, 2, 3].map((n) => ({ ...create, n }))
  const { json } = await post(alice, 'sync.pushWrites', { repo: alice.did, client: 'a', writes })
  const scopes = await (await fetch(`${main.url}/metrics`)).json()
  expect({
    calls: pointsOf(scopes, 'pear.calls'),
    refusals: pointsOf(scopes, 'pear.push.refusals'),
  }).toEqual({
    calls: [{ method: 'network.habitat.sync.pushWrites', status: 200, value: 1 }],
    refusals: [{ error: json.refused[0].error, value: 2 }],
  })
})

test('names of errors that another host makes up share one time series', async () => {
  const reader = new MetricReader()
  const metrics = new Metrics(new MeterProvider({ readers: [reader] }).getMeter('test'), METHODS)
  for (const error of ['Forbidden', 'MadeUp1', 'MadeUp2']) metrics.countRefusal(error)
  const { scopeMetrics } = (await reader.collect()).resourceMetrics
  expect(pointsOf(scopeMetrics, 'pear.push.refusals')).toEqual([
    { error: 'Forbidden', value: 1 },
    { error: 'other', value: 2 },
  ])
})

describe('a PDS that is newer than any tested', () => {
  test.each(['0.5.1000', '0.60.0-beta.1', '1.0.0'])('is known by the version %s', (version) => {
    expect(untestedPdsWarning(version)).toContain(`${version} is newer than ${NEWEST_PDS}`)
  })

  test('is not the one that these tests run on, nor an older one', async () => {
    const versions = [(await findPds()).version, '0.5.4']
    expect(versions.map(untestedPdsWarning)).toEqual([undefined, undefined])
  })

  test('is named in the log, and Pear runs', async () => {
    const dataDirectory = join(main.directory, 'newer')
    mkdirSync(dataDirectory)
    const settings = {
      port: await freePort(),
      devMode: true,
      dataDirectory,
      blobstoreDiskLocation: dataDirectory,
      didPlcUrl: main.env.PDS_DID_PLC_URL,
      jwtSecret: 'secret',
      adminPassword: 'secret',
      plcRotationKeyK256PrivateKeyHex: '11'.repeat(32),
    }
    await using pds = await PDS.create(envToCfg(settings), envToSecrets(settings))
    const warned = vi.spyOn(httpLogger, 'warn')
    const pear = await install(pds, { databaseUrl: '' }, { ...(await findPds()), version: '1.0.0' })
    expect(warned).toHaveBeenCalledWith({ extension: 'pear' }, untestedPdsWarning('1.0.0'))
    expect(pear.failure).toBeUndefined()
  })
})
