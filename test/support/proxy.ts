import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { freePort } from 'pear-pds/testing'
import { onTestFinished } from 'vitest'

/** A reverse proxy to a port on loopback. `intercept` resolves to true for what it has answered itself. */
export async function startProxy(target, intercept?) {
  const server = createServer(async (req, res) => {
    const options = { method: req.method, headers: req.headers }
    const forward = () =>
      new Promise((resolve, reject) =>
        req.pipe(request(target.url + req.url, options, resolve).on('error', reject)),
      )
    try {
      if (await intercept?.(req, res, forward)) return
      const answer = await forward()
      answer.pipe(res.writeHead(answer.statusCode, answer.headers))
    } catch {
      res.destroy()
    }
  })
  const port = await freePort()
  await once(server.listen(port, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return `http://localhost:${port}`
}
