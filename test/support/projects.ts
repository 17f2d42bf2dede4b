// Projects outside the checkout, which install Pear as its users do.
import { cpSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { ROOT, run } from './process.js'

export async function mustRun(cwd, command, ...args) {
  const { code, stdout, output } = await run(command, args, {
    cwd,
    maxBuffer: 1e8,
    env: { JOBS: 'max', npm_config_yes: 'true' },
  })
  if (code !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${output}`)
  return stdout
}

/** Packs the build that is there. A new one would empty dist/ under the other test files. */
export const pack = (destination, ...folders) =>
  mustRun(destination, 'env', 'SKIP_PREPARE=1', 'npm', 'pack', ...folders)

/** Compiling takes minutes, so the checkout's build serves when the version is the same. */
export async function provideSqlite(project) {
  const locate = (from) =>
    dirname(
      createRequire(createRequire(join(from, 'x')).resolve('@atproto/pds')).resolve(
        'better-sqlite3/package.json',
      ),
    )
  const [built, wanted] = [locate(ROOT), locate(project)]
  const versionAt = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'))).version
  const binary = 'build/Release/better_sqlite3.node'
  if (versionAt(built) === versionAt(wanted)) cpSync(join(built, binary), join(wanted, binary))
  else await mustRun(wanted, 'npm', 'run', 'install')
}
