import { appendFileSync, cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { ROOT, run } from './support/process.js'

const WRONG = [
  ['server/store/transactor.ts', "import type * as up from '../features/grants/write-grants.js'"],
  ['server/features/grants/entries.ts', "export * from '../blobs/verified.js'"],
  ['server/host/host.ts', "import * as file from '../services.js'"],
  ['server/upkeep/checks.ts', "import * as seam from '../store/sqlite/dialect.js'"],
  ['client/client.ts', "import * as server from '../server/limits.js'"],
  ['console/names.tsx', "import * as server from '../server/limits.js'"],
]

test('the linter refuses an import that goes the wrong way, a cycle of types, and a folder with no place', async () => {
  const copy = mkdtempSync(join(tmpdir(), 'pear-layers-'))
  onTestFinished(() => rmSync(copy, { recursive: true }))
  for (const path of ['src', 'scripts/layers.mjs', 'oxlint.config.ts', 'package.json'])
    cpSync(join(ROOT, path), join(copy, path), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'))
  const lint = () => run('oxlint', ['--format', 'unix', 'src'], { cwd: copy })
  expect((await lint()).code).toBe(0)

  for (const [file, line] of WRONG) appendFileSync(join(copy, 'src', file), `${line}\n`)
  appendFileSync(
    join(copy, 'src/protocol/ids.ts'),
    "export type { ListPage } from './list-order.js'\n",
  )
  const { code, output } = await lint()
  const filesWith = (rule) =>
    output
      .split('\n')
      .filter((line) => line.includes(rule))
      .map((line) => line.split(':')[0])
  expect(code).toBe(1)
  expect([...new Set(filesWith('no-restricted-imports'))].sort()).toEqual(
    WRONG.map(([file]) => `src/${file}`).sort(),
  )
  expect(filesWith('no-cycle')).toContain('src/protocol/ids.ts')

  mkdirSync(join(copy, 'src/server/features/new'))
  expect((await lint()).output).toContain('Give src/server/features/new a place')
})
