// Bundles the example and serves its files on loopback. Any static host would do.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { build } from 'esbuild'

const FOLDER = join(import.meta.dirname, '../examples/lists')

export async function serveLists(port, network) {
  const { outputFiles } = await build({
    entryPoints: [join(FOLDER, 'app.tsx')],
    tsconfig: join(FOLDER, 'tsconfig.json'),
    define: { NETWORK: JSON.stringify(network) },
    bundle: true,
    minify: true,
    format: 'esm',
    write: false,
  })
  const read = (name) => readFileSync(join(FOLDER, 'public', name))
  const files = new Map([
    ['/', ['text/html', read('index.html')]],
    ['/style.css', ['text/css', read('style.css')]],
    ['/worker.js', ['text/javascript', read('worker.js')]],
    ['/app.js', ['text/javascript', outputFiles[0].contents]],
  ])
  const server = createServer((req, res) => {
    const [type = 'text/plain', body] = files.get(req.url.split('?')[0]) ?? []
    res.writeHead(body ? 200 : 404, { 'content-type': `${type}; charset=utf-8` }).end(body)
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  return { url: `http://127.0.0.1:${port}/`, close: () => server.close().closeAllConnections() }
}
