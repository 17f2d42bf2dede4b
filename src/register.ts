// For `node --import`. It adds Pear to each PDS that the entry script starts.
// These imports need nothing but Node, so that a broken install cannot take the PDS down.
import { join } from 'node:path'
import type { PDS } from '@atproto/pds'
import { type PdsModule, entryScript, loadPdsFrom } from './server/host/pds-module.js'
import { announceFailure, refuseUntilMounted } from './server/host/unavailable.js'

function installOnStart(pdsModule: PdsModule): void {
  const prototype = pdsModule.exports.PDS?.prototype
  const start = prototype?.start
  if (!start)
    throw new Error(`@atproto/pds ${pdsModule.version} lacks PDS.start, which Pear relies on`)
  prototype.start = async function (this: PDS, ...args) {
    await import('./server/install.js').then(
      ({ install }) => install(this, undefined, pdsModule),
      failClosed,
    )
    return start.apply(this, args)
  }
}

let hasFailed = false

function failClosed(error: unknown): void {
  if (!hasFailed) announceFailure(error instanceof Error ? error.message : String(error))
  hasFailed = true
}

// NODE_OPTIONS reaches every Node process on the machine, and most of them have no PDS. So nothing
// is said until a private call shows that this one has a PDS that the preload did not find.
refuseUntilMounted(() =>
  failClosed(
    "The preload did not find this program's copy of @atproto/pds. Call installPear in the program",
  ),
)

try {
  // A process manager's wrapper is the entry script, and PM2 names the real one in this variable.
  for (const from of [process.env.pm_exec_path, entryScript(), join(process.cwd(), 'index.js')]) {
    const pdsModule = from && (await loadPdsFrom(from))
    if (!pdsModule) continue
    installOnStart(pdsModule)
    break
  }
} catch (error) {
  failClosed(error)
}
