import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { connect } from 'node:net'
import { freePort, startNetwork } from 'pear-pds/testing'
import { afterAll, onTestFinished } from 'vitest'
import { sleep } from './helpers.js'

export const errorPage = (res, status, headers = {}) =>
  res.writeHead(status, { 'content-type': 'text/html', ...headers }).end(`<h1>${status}</h1>`)

/** Resolves to a way to close it. `intercept` resolves to true for what it has answered itself, and `onUpgrade` gives true to refuse a socket. */
export async function listen(port, targetOf, intercept?, onUpgrade?) {
  // It passes on the PDS's promise to keep an idle connection, so it must not close one sooner.
  const server = createServer({ keepAliveTimeout: 0 }, async (req, res) => {
    const hungUp = new AbortController()
    res.on('close', () => res.writableFinished || hungUp.abort())
    // After an early answer, the rest of the body would block the connection's next request.
    res.on('finish', () => req.unpipe().resume())
    const options = {
      method: req.method,
      headers: req.headers,
      signal: hungUp.signal,
      agent: false,
    }
    const forward = (body?) =>
      new Promise((resolve, reject) => {
        const upstream = request(targetOf() + req.url, options, resolve).on('error', reject)
        if (body) upstream.end(body)
        else req.pipe(upstream)
      })
    try {
      if (await intercept?.(req, res, forward)) return
      relay(await forward(), res)
    } catch {
      if (res.headersSent) res.destroy()
      else errorPage(res, 502)
    }
  })
  const sockets = new Set()
  server.on('upgrade', (req, socket, head) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)))
    if (onUpgrade?.(socket)) return socket.destroy()
    const upstream = connect(new URL(targetOf()).port, '127.0.0.1').on('error', () => {})
    const headers = Object.entries(req.headers).map(([name, value]) => `${name}: ${value}\r\n`)
    upstream.write(`GET ${req.url} HTTP/1.1\r\n${headers.join('')}\r\n`)
    upstream.write(head)
    upstream
      .setNoDelay()
      .on('close', () => socket.end())
      .pipe(socket)
    socket.on('close', () => upstream.destroy()).pipe(upstream)
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  return () => {
    server.close().closeAllConnections()
    for (const socket of sockets) socket.destroy()
  }
}

export function relay(answer, res) {
  answer.on('error', () => res.destroy()).pipe(res.writeHead(answer.statusCode, answer.headers))
}

/** A reverse proxy to a port on loopback, until the test ends. */
export async function startProxy(target, intercept?) {
  const port = await freePort()
  onTestFinished(await listen(port, () => target.url, intercept))
  return `http://localhost:${port}`
}

function isFromHost({ url, headers: { authorization = '' } }) {
  const [scheme, token = ''] = authorization.split(' ')
  const isSession = Buffer.from(token.split('.')[0], 'base64url').includes('at+jwt')
  return url.startsWith('/xrpc/network.habitat.') && scheme !== 'Basic' && !isSession
}

/** The proxy in front of a host. It sees, and can spoil, the calls that come from other hosts. */
class Front {
  calls = []
  #fault?
  #open = new Set()

  intercept = (req, res, forward) => {
    if (!isFromHost(req)) return false
    this.calls.push(req.url.match(/habitat\.([\w.]+)/)[1])
    this.#open.add(res)
    res.on('close', () => this.#open.delete(res))
    return this.#fault?.(req, res, forward)
  }

  /** Devices of other hosts' accounts come this way too, so a fault refuses every socket. */
  onUpgrade = (socket) => {
    this.#open.add(socket.on('close', () => this.#open.delete(socket)))
    return this.#fault !== undefined
  }

  /** Cuts the calls that are open, and hands later ones to `fault` until it is called with none. */
  spoil(fault?) {
    this.#fault = fault
    for (const res of this.#open) res.destroy()
    if (fault) onTestFinished(() => void (this.#fault = undefined))
  }
}

/** Hosts as they run in production: each behind a proxy, `front`, and with rate limits on. */
export async function useProxiedNetwork(wanted) {
  const [options, fronts] = [{}, {}]
  for (const [name, host] of Object.entries(wanted)) {
    const [port, listenPort] = [await freePort(), await freePort()]
    fronts[name] = new Front()
    afterAll(
      await listen(
        port,
        () => `http://127.0.0.1:${listenPort}`,
        fronts[name].intercept,
        fronts[name].onUpgrade,
      ),
    )
    options[name] = { ...host, port, listenPort, env: { PDS_RATE_LIMITS_ENABLED: 'true' } }
  }
  const network = await startNetwork({ hosts: options })
  afterAll(() => network.close())
  for (const name of Object.keys(fronts)) network.hosts[name].front = fronts[name]
  const callCount = () => Object.values(fronts).reduce((sum, { calls }) => sum + calls.length, 0)
  /** Resolves once the hosts have stopped calling each other for `ms`. */
  async function quiet(ms = 1200) {
    for (let tries = 0, before = -1; before !== callCount(); tries++) {
      if (tries === 8) throw new Error('The hosts keep calling each other')
      before = callCount()
      await sleep(ms)
    }
  }
  return { ...network, callCount, quiet }
}
