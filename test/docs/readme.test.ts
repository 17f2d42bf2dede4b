import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { CLI, ROOT, cliProcess, freePorts, launch, run } from '../support/process.js'

test("the README's example prints what the README says", async () => {
  const [, code, printed] = /```js\n(import \{ startNetwork[^]*?)```[^]*?```text\n([^]*?)```/.exec(
    readFileSync(join(ROOT, 'README.md'), 'utf8'),
  )
  expect(
    await run(process.execPath, ['--input-type=module', '-e', code], { cwd: ROOT }),
  ).toMatchObject({ code: 0, stdout: printed })
})

test('the local network prints a request that works, and keeps its data', async () => {
  const env = {
    DEV_DIRECTORY: mkdtempSync(join(tmpdir(), 'pear-dev-')),
    DEV_PORT: await freePorts(6),
  }
  onTestFinished(() => rmSync(env.DEV_DIRECTORY, { recursive: true }))
  const answers = []
  for (let start = 0; start < 2; start++) {
    const network = await launch(process.execPath, ['scripts/dev-network.mjs'], {
      cwd: ROOT,
      env,
      ready: /curl .*\n/,
    })
    const [, url, authorization] = /curl '(.*)' -H 'Authorization: (.*)'/.exec(network.output)
    answers.push(await (await fetch(url, { headers: { authorization } })).json())
    for (const [, page] of network.output.matchAll(/^(?:Console|Lists app|Trips app) +(\S+)/gm))
      expect(await (await fetch(page)).text()).toContain('<title>')
    expect(await network.stop('SIGINT')).toBe(0)
  }
  expect(answers[0].records).toHaveLength(2)
  expect(answers[1]).toEqual(answers[0])
})

test('pear-pds dev keeps its accounts and its port, and says why it cannot start', async () => {
  const [directory, port] = [mkdtempSync(join(tmpdir(), 'pear-dev-')), await freePorts(4)]
  onTestFinished(() => rmSync(directory, { recursive: true }))
  const args = ['dev', '--directory', directory]
  const dids = []
  writeFileSync(join(directory, '.gitignore'), 'mine')
  for (const flags of [['--port', `${port}`], []]) {
    const network = await launch(process.execPath, [CLI, ...args, ...flags], { ready: /Console/ })
    const resolved = await fetch(
      `http://localhost:${port + 1}/xrpc/com.atproto.identity.resolveHandle?handle=dave.stock.test`,
    )
    dids.push((await resolved.json()).did)
    expect(await cliProcess(args)).toMatchObject({
      code: 1,
      output: expect.stringContaining(`Port ${port} is taken`),
    })
    expect(await network.stop('SIGINT')).toBe(0)
  }
  expect(readFileSync(join(directory, '.gitignore'), 'utf8')).toBe('mine')
  expect(dids).toEqual([expect.stringMatching(/^did:plc:/), dids[0]])
  expect((await cliProcess([...args, '--port', `${port + 1}`])).output).toContain(
    `live at --port ${port}`,
  )
  expect((await cliProcess([...args, '--port', 'x'])).output).toContain('--port must be a number')
})
