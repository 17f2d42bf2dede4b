// Other products, installed on demand outside the project's own dependencies.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

/** `packages` are as `npm install` takes them. Their peers, such as Yjs, are the project's. */
export function installPeer(name, packages) {
  const home = join(import.meta.dirname, '../.toolchain', name)
  const folderOf = (one) => join(home, 'node_modules', one.replace(/(?<=.)@.*/, ''))
  if (!packages.every((one) => existsSync(folderOf(one)))) {
    mkdirSync(home, { recursive: true })
    const args = [
      'install',
      '--prefix',
      home,
      '--ignore-scripts',
      '--legacy-peer-deps',
      ...packages,
    ]
    execFileSync('npm', args, { stdio: ['ignore', 'ignore', 'inherit'] })
  }
  const manifestOf = (one) => JSON.parse(readFileSync(join(folderOf(one), 'package.json')))
  return {
    home,
    version: manifestOf(packages[0]).version,
    /** The URL of a package's ES module. */
    moduleOf: (one) => pathToFileURL(join(folderOf(one), manifestOf(one).module)).href,
  }
}
