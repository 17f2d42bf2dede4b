import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { sleep } from './helpers.js'
import { ROOT, launch, run } from './process.js'

/** Store format 2, export version 1 and IndexedDB version 1. */
export const FIRST = 'aa04951'
/** Store format 10, with roles, versions, indexes, encryption and offline writes. */
export const SECOND = '15c3423'

/** A release holds an account's status for up to a second, and has no clock to advance. */
export const releaseSettles = () => sleep(1000)

/** Builds a release once, among this checkout's dependencies. Undefined if git lacks the commit. */
async function buildRelease(commit) {
  const folder = join(ROOT, 'node_modules/.cache', `pear-release-${commit}`)
  if (existsSync(folder)) return folder
  if ((await run('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT })).code !== 0) {
    process.stderr.write(
      `\nSKIPPING THE TESTS AGAINST A RELEASE: this checkout lacks the commit ${commit}.\n\n`,
    )
    return undefined
  }
  const draft = `${folder}-${process.pid}`
  mkdirSync(draft, { recursive: true })
  for (const [cwd, command, ...args] of [
    [ROOT, 'git', 'archive', '-o', join(draft, 'source.tar'), commit],
    [draft, 'tar', '-xf', 'source.tar'],
    [draft, 'tsc', '--noCheck'],
  ]) {
    const { code, output } = await run(command, args, { cwd })
    if (code !== 0) throw new Error(`Cannot build ${commit}: ${output}`)
  }
  if (existsSync(folder)) rmSync(draft, { recursive: true })
  else renameSync(draft, folder)
  return folder
}

export async function loadRelease(commit) {
  const folder = await buildRelease(commit)
  if (!folder) return undefined
  const main = join(folder, 'dist/src/cli/main.js')
  const load = (path) => import(join(folder, 'dist/src', path))
  return {
    commit,
    folder,
    load,
    cli: (args, env) => run(process.execPath, [main, ...args], { env }),

    async withClient(account) {
      const { PearClient } = await load('client/index.js')
      return { ...account, pear: new PearClient(account.agent) }
    },

    /** Serves a host from the release, until `stop`, or until `upgrade` hands it to this checkout. */
    async serve(host, env = {}) {
      await host.stop()
      const { stop } = await launch(process.execPath, [main, 'serve'], {
        env: { ...host.env, ...env },
        ready: /Serving/,
      })
      async function upgrade(options = {}) {
        await stop()
        host.options.pear = options
        await host.start()
        expect(host.pear.failure).toBeUndefined()
      }
      return { stop, upgrade }
    },
  }
}
