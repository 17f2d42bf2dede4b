import { existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT, run } from './process.js'

/** The first release: store format 2, export version 1 and IndexedDB version 1. */
const COMMIT = 'aa04951'

/** Builds the release once, beside this checkout's dependencies. Undefined if git lacks the commit. */
export async function buildRelease() {
  const folder = join(ROOT, '.toolchain', `release-${COMMIT}`)
  if (existsSync(folder)) return folder
  if ((await run('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT })).code !== 0) {
    process.stderr.write(
      `\nSKIPPING THE TESTS AGAINST THE RELEASE: this checkout lacks the commit ${COMMIT}.\n\n`,
    )
    return undefined
  }
  const draft = `${folder}-${process.pid}`
  mkdirSync(draft, { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(draft, 'node_modules'))
  for (const [cwd, command, ...args] of [
    [ROOT, 'git', 'archive', '-o', join(draft, 'source.tar'), COMMIT],
    [draft, 'tar', '-xf', 'source.tar'],
    [draft, 'tsc', '--noCheck'],
  ]) {
    const { code, output } = await run(command, args, { cwd })
    if (code !== 0) throw new Error(`Cannot build ${COMMIT}: ${output}`)
  }
  if (existsSync(folder)) rmSync(draft, { recursive: true })
  else renameSync(draft, folder)
  return folder
}
