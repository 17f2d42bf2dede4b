import { fork } from 'node:child_process'
import { join } from 'node:path'
import { freePort } from 'pear-pds/testing'
import { installPeer } from './peers.mjs'
import { Host } from './rig.mjs'

/** With no check of access, and nothing stored. */
export async function startHocuspocus(rig) {
  const { version, moduleOf } = installPeer('hocuspocus', [
    '@hocuspocus/server@4',
    '@hocuspocus/provider@4',
  ])
  const host = Object.assign(new Host(), { port: await freePort() })
  host.child = fork(join(import.meta.dirname, 'hocuspocus-server.mjs'), [
    moduleOf('@hocuspocus/server'),
    host.port,
  ])
  rig.hosts.push(host)
  await host.message()
  const { HocuspocusProvider } = await import(moduleOf('@hocuspocus/provider'))
  const url = `ws://127.0.0.1:${host.port}`
  return { version, open: (name, document) => new HocuspocusProvider({ url, name, document }) }
}
