// Bundles the app and serves its two files on loopback. Any static host would do.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { build } from 'esbuild'

export async function serveNotes(port, network) {
  const { outputFiles } = await build({
    entryPoints: [join(import.meta.dirname, 'app.tsx')],
    tsconfig: join(import.meta.dirname, '../../tsconfig.browser.json'),
    define: { NETWORK: JSON.stringify(network) },
    bundle: true,
    format: 'esm',
    write: false,
  })
  const page = readFileSync(join(import.meta.dirname, 'index.html'))
  const server = createServer((req, res) => {
    const isScript = req.url === '/app.js'
    res.setHeader('content-type', isScript ? 'text/javascript' : 'text/html')
    res.end(isScript ? outputFiles[0].contents : page)
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  return { url: `http://127.0.0.1:${port}/`, close: () => server.close().closeAllConnections() }
}
