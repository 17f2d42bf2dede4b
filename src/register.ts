// For `node --import`. It adds Pear to each PDS that the entry script starts.
// These imports need nothing but Node, so that a broken install cannot take the PDS down.
import { Server } from 'node:http'
import type { PDS } from '@atproto/pds'
import { type PdsModule, entryScript, loadPdsFrom } from './host/pds-module.js'
import { announceFailure, refuseNamespaceOn } from './host/unavailable.js'

function installOnStart(pdsModule: PdsModule): void {
  const prototype = pdsModule.exports.PDS?.prototype
  const start = prototype?.start
  if (!start)
    throw new Error(`@atproto/pds ${pdsModule.version} lacks PDS.start, which Pear relies on`)
  prototype.start = async function (this: PDS, ...args) {
    await import('./install.js').then(
      ({ install }) => install(this, undefined, pdsModule),
      failClosed,
    )
    return start.apply(this, args)
  }
}

function failClosed(error: unknown): void {
  refuseNamespaceOn(Server.prototype)
  announceFailure(error instanceof Error ? error.message : String(error))
}

try {
  // NODE_OPTIONS reaches every Node process on the machine, and most of them have no PDS.
  const entry = entryScript()
  const pdsModule = entry && (await loadPdsFrom(entry))
  if (pdsModule) installOnStart(pdsModule)
} catch (error) {
  failClosed(error)
}
