// The direct route, spoken by hand and not through the client.
import { once } from 'node:events'
import { expect, onTestFinished } from 'vitest'
import { WebSocket } from 'ws'
import { get, http, post } from './helpers.js'

export const SOCKET = 'network.habitat.sync.socket'

export const audienceFor = (host) => `did:web:${encodeURIComponent(new URL(host.url).host)}`

export async function markerToken(account, host, lxm, aud = audienceFor(host)) {
  const { status, json } = await get(account, 'com.atproto.server.getServiceAuth', { aud, lxm })
  expect(status).toBe(200)
  return json.token
}

export const exchange = (host, tokens) =>
  http(host, undefined, 'server.exchangeTokens', { body: { tokens } })

export async function visitorSession(account, host, ...markers) {
  const tokens = await Promise.all(markers.map((marker) => markerToken(account, host, marker)))
  const { json } = await exchange(host, tokens)
  expect(json).toHaveProperty('session')
  return json.session
}

export const ownSession = async (account) =>
  (await post(account, 'server.createSession', {})).json.session

/** `ok`, the name of the error, or the code with which the socket closed. */
export const verdictOf = (answer) => answer.closed ?? answer.error ?? 'ok'

/** Whatever waits for a message gets `{ closed: code }` if the socket closes first. */
class RawSocket {
  #waiting = new Set()
  #lastId = 0

  constructor(readonly ws: WebSocket) {
    this.closed = new Promise((resolve) => ws.once('close', resolve))
    ws.on('message', (bytes) => {
      const message = JSON.parse(bytes)
      for (const waiter of this.#waiting) waiter(message)
    })
  }

  send(kind, fields) {
    this.ws.send(JSON.stringify({ $type: `${SOCKET}#${kind}`, ...fields }))
  }

  next(isWanted) {
    const { promise, resolve } = Promise.withResolvers()
    const waiter = (message) =>
      isWanted(message) && this.#waiting.delete(waiter) && resolve(message)
    this.#waiting.add(waiter)
    return Promise.race([promise, this.closed.then((closed) => ({ closed }))])
  }

  nextOf(kind) {
    return this.next(({ $type }) => $type === `${SOCKET}#${kind}`)
  }

  async authenticate(session) {
    this.send('authenticate', { session })
    return verdictOf(await this.nextOf('ready'))
  }

  call(method, { params, id = ++this.#lastId, ...fields } = {}) {
    const query = params && String(new URLSearchParams(params))
    this.send('call', { id, method: `network.habitat.${method}`, query, ...fields })
    return this.next((message) => message.id === id)
  }

  async verdict(method, fields?) {
    return verdictOf(await this.call(method, fields))
  }

  /** `ok` if the socket still serves calls. */
  probe() {
    return this.verdict('clique.listCliques')
  }
}

/** Open until the test ends. Rejects with the HTTP status if the upgrade is refused. */
export async function openSocket({ url }, options = {}) {
  const ws = new WebSocket(`${url.replace('http', 'ws')}/xrpc/${SOCKET}`, options)
  onTestFinished(() => ws.terminate())
  const socket = new RawSocket(ws.on('error', () => {}))
  await once(ws, 'open')
  return socket
}

export async function socketWith(host, session, options?) {
  const socket = await openSocket(host, options)
  expect(await socket.authenticate(session)).toBe('ok')
  return socket
}

export const ownSocket = async (account, options?) =>
  socketWith(account.host, await ownSession(account), options)

export const visitorSocket = async (account, host, ...markers) =>
  socketWith(host, await visitorSession(account, host, ...markers))

/** Catches up with a feed. The result starts the call that waits for its next change. */
export async function caughtUp(socket, params) {
  const { output } = await socket.call('sync.listChanges', { params })
  const next = { params: { ...params, cursor: output.cursor }, waitMs: 240_000 }
  return (fields?) => socket.call('sync.listChanges', { ...next, ...fields })
}
