// Builds an example app against the client's source, and serves its files on loopback. Any static host would do.
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import express from 'express'

const ROOT = join(import.meta.dirname, '..')

export async function serveExample(
  name,
  port,
  { plcUrl, homeHost = '', handleResolver = homeHost },
) {
  const folder = mkdtempSync(join(tmpdir(), 'pear-example-'))
  const env = {
    ...process.env,
    NODE_ENV: 'production',
    EXAMPLE: name,
    BUILD_FOLDER: folder,
    VITE_HOME_HOST: homeHost,
    VITE_HANDLE_RESOLVER: handleResolver,
    VITE_PLC_URL: plcUrl,
  }
  // In a process of its own, since Vite changes NODE_ENV, which the hosts read.
  const args = ['build', '--config', 'scripts/example.vite.config.mjs']
  await promisify(execFile)(process.execPath, ['node_modules/vite/bin/vite.js', ...args], {
    cwd: ROOT,
    env,
  })
  const server = express()
    .use(express.static(join(folder, 'dist')))
    .listen(port, '127.0.0.1')
  await once(server, 'listening')
  return {
    url: `http://127.0.0.1:${port}/`,
    close() {
      server.close().closeAllConnections()
      rmSync(folder, { recursive: true })
    },
  }
}
