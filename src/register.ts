// For `node --import`. It adds Pear to each PDS that the entry script starts.
import type { PDS } from '@atproto/pds'
import { entryScript, loadPdsFrom } from './host/pds-module.js'

// NODE_OPTIONS reaches every Node process on the machine, and most of them have no PDS.
const entry = entryScript()
const pdsModule = entry ? await loadPdsFrom(entry) : undefined

if (pdsModule) {
  const { prototype } = pdsModule.exports.PDS
  const start = prototype.start
  prototype.start = async function (this: PDS, ...args) {
    const { install } = await import('./install.js')
    await install(this, undefined, pdsModule)
    return start.apply(this, args)
  }
}
