// The real client, on a network that counts what it sends and that can be cut.
import assert from 'node:assert/strict'
import { PearClient } from 'pear-pds/client'
import { WebSocket } from 'ws'

/** `address` is the device's own, as a proxy would report it. The other options are the client's. An OAuth session's requests are not counted. */
export function deviceOf(host, { did, authorization, session }, { address, ...options } = {}) {
  const from = address && { 'x-forwarded-for': address }
  const sockets = new Set()
  let cut = new AbortController()
  /** `requests` has plain ones, the opening of sockets and the calls on them. */
  const counts = { requests: 0, limited: 0, limitedOnSockets: 0 }

  function depart(url) {
    assert.match(new URL(url).hostname, /^(localhost|127\.0\.0\.1)$/)
    cut.signal.throwIfAborted()
    counts.requests++
  }

  async function send(url, init = {}, headers = {}) {
    depart(url)
    const response = await fetch(url, {
      ...init,
      headers: { ...init.headers, ...from, ...headers },
      signal: AbortSignal.any([cut.signal, init.signal ?? []].flat()),
    })
    if (response.status === 429) counts.limited++
    return response
  }

  class CountedSocket extends WebSocket {
    constructor(url) {
      depart(url)
      super(url, { headers: from })
      sockets.add(this)
      this.on('error', ({ message }) => message.endsWith(': 429') && counts.limitedOnSockets++)
      this.on('message', (bytes) => bytes.includes('"status":429') && counts.limitedOnSockets++)
      this.on('close', (code) => {
        sockets.delete(this)
        if (code === 4429) counts.limitedOnSockets++
      })
    }

    send(text) {
      if (text.includes('socket#call"')) counts.requests++
      super.send(text)
    }
  }

  const fetchHandler = (path, init) =>
    session
      ? session.fetchHandler(path, { ...init, headers: { ...init.headers, ...from } })
      : send(`http://127.0.0.1:${host.port}${path}`, init, { authorization })
  const getTokenInfo = session?.getTokenInfo.bind(session)
  const routes = { plcUrl: host.env.PDS_DID_PLC_URL, fetch: send, WebSocket: CountedSocket }
  return {
    did,
    pear: new PearClient({ did, fetchHandler, getTokenInfo }, { ...routes, ...options }),
    counts,
    goOffline() {
      cut.abort(new TypeError('fetch failed'))
      for (const socket of sockets) socket.terminate()
    },
    goOnline() {
      cut = new AbortController()
    },
  }
}

/** A clique of the owner's, in which the member may create records of these collections. */
export async function cliqueFor({ pear }, member, collections) {
  const clique = await pear.createClique({ collections })
  await pear.addMembers(clique, [member.did], 'contributor')
  return clique
}
