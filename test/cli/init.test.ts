import { mkdirSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { expect, test } from 'vitest'
import { parseEnvFile } from '../../src/cli/env-file.js'
import { filesHolding, http, useNetwork } from '../support/helpers.js'
import { newGroup } from '../support/homes.js'
import { CLI, ROOT, cli, cliProcess, launch } from '../support/process.js'

const { hosts, plcUrl, clock } = await useNetwork({ hosts: { stock: { pear: false } } })

let folders = 0
function newFolder(name = 'host') {
  const folder = join(dirname(hosts.stock.directory), `${name}${folders++}`)
  mkdirSync(folder)
  return { folder, file: join(folder, 'pds.env') }
}
const settingsIn = (file) => parseEnvFile(readFileSync(file), file)
const init = (file, ...args) => cli(['init', '--out', file, ...args])

test('serve runs what init writes: homes for people of a stock PDS, and no accounts', async () => {
  const { folder, file } = newFolder('a # folder ')
  const port = await freePort()
  expect((await init(file, `localhost:${port}`, '--plc', plcUrl)).code).toBe(0)
  const preload = ['--import', join(ROOT, 'test/support/listen-elsewhere.mjs')]
  const server = await launch(process.execPath, [...preload, CLI, 'serve', '--env-file', file], {
    env: { LISTEN_PORT: port },
    ready: /Serving/,
  })
  const host = { url: `http://localhost:${port}`, clock }
  const { member, home, read } = await newGroup(hosts.stock, host)
  expect((await read(member, 'shared')).value.text).toBe('text of shared')

  const signUp = await http(host, undefined, 'com.atproto.server.createAccount', {
    body: { handle: 'eve.test', email: 'eve@pear.test', password: 'password' },
  })
  expect(signUp.error).toBe('InvalidInviteCode')
  expect(filesHolding(join(folder, 'data'), 'text of shared')).toEqual([])
  expect((await cliProcess(['home', 'list', '--env-file', file])).stdout).toContain(home)
  const doctor = await cliProcess(['doctor', '--env-file', file])
  expect(doctor.stdout).toMatch(/^(ok: .*\n)+$/)
  expect(doctor.stdout).toMatch(/homes are on[^]*open homes: 1[^]*encryption is on/)

  expect(await server.stop()).toBe(0)
  expect(server.output).toContain('network.habitat.home.createHome')
  for (const secret of secretsIn(file)) expect(server.output).not.toContain(secret)
})

test('serve names a busy port and starts nothing, and doctor says that the host has not started', async () => {
  const { folder, file } = newFolder()
  const { port } = new URL(hosts.stock.url)
  await init(file, `localhost:${port}`, '--plc', plcUrl)
  const served = await cliProcess(['serve', '--env-file', file])
  expect(served).toMatchObject({ code: 1, stdout: '' })
  expect(served.output).toContain(`Port ${port} is in use`)
  expect(readdirSync(join(folder, 'data'))).toEqual([])
  expect(await cliProcess(['doctor', '--env-file', file])).toMatchObject({
    code: 1,
    output: expect.stringContaining('no host has started there yet'),
  })
})

test('doctor with no settings asks for their file', async () => {
  expect(await cli(['doctor'])).toMatchObject({
    code: 1,
    output: expect.stringContaining('--env-file'),
  })
})

const secretsIn = (file) =>
  Object.values(settingsIn(file)).filter((value) => /^[0-9a-f]{64}$/.test(value))

test('each secret is new, is not printed, and only its owner can read the file', async () => {
  const secrets = []
  for (const { file } of [newFolder(), newFolder()]) {
    const { output } = await init(file, 'homes.example.com')
    expect(output).not.toMatch(/[0-9a-f]{64}/)
    expect(statSync(file).mode & 0o777).toBe(0o600)
    expect(settingsIn(file)).toMatchObject({ PDS_CRAWLERS: '', PDS_RATE_LIMITS_ENABLED: 'true' })
    expect(settingsIn(file)).not.toHaveProperty('PDS_DEV_MODE')
    secrets.push(...secretsIn(file))
  }
  expect(new Set(secrets).size).toBe(10)
})

test.each(['https://Homes.Example.com/', ' homes.example.com.\r', 'homes.example.com:443'])(
  'init reads the name %j',
  async (typed) => {
    const { file } = newFolder()
    await init(file, typed, '--homes', 'https://pds.example.com/, *.Example.org')
    expect(settingsIn(file)).toMatchObject({
      PDS_HOSTNAME: 'homes.example.com',
      PDS_PORT: '3000',
      PEAR_HOMES: 'pds.example.com,*.example.org',
    })
  },
)

test.each([
  [['homes'], 'is not a host name'],
  [['127.0.0.1'], 'is not a host name'],
  [['*.example.com'], 'is not a host name'],
  [['example.com/homes'], 'no path'],
  [['example.com:3000'], 'port behind your proxy as --port'],
  [['http://example.com'], 'will call https://example.com'],
  [['example.com', '--port', '70000'], '--port must be'],
  [['example.com', '--homes', 'off'], '--homes must be'],
  [['example.com', '--homes', ''], '--homes must be'],
  [['example.com', '--data', ''], '--data needs a path'],
  [['example.com', '--data', '/'], 'outside the data folder'],
  [['localhost'], 'needs --plc'],
  [['localhost:4000', '--port', '4001'], 'different ports'],
])('init refuses %j, and makes nothing', async (args, message) => {
  const { folder, file } = newFolder()
  expect(await init(file, ...args)).toMatchObject({
    code: 1,
    output: expect.stringContaining(message),
  })
  expect(readdirSync(folder)).toEqual([])
})

test("init replaces no file, and makes no new keys for a host's data", async () => {
  const { file } = newFolder()
  const overData = await init(file, 'example.com', '--data', hosts.stock.directory)
  expect(overData).toMatchObject({ code: 1, output: expect.stringContaining('is not empty') })
  writeFileSync(file, 'KEY=precious', { flag: 'wx' })
  expect(await init(file, 'example.com')).toMatchObject({
    code: 1,
    output: expect.stringContaining('exists'),
  })
  expect(readFileSync(file, 'utf8')).toBe('KEY=precious')
})
