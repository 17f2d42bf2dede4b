import assert from 'node:assert/strict'
import { EventEmitter, once } from 'node:events'
import { WebSocket } from 'ws'
import { LONGEST_SOCKET_WAIT_MS, SOCKET_NSID, SOCKET_PATH } from '../dist/src/protocol/direct.js'
import { NOTES } from './rig.mjs'

/** One account's socket. As the real client does, it renews its session at a heartbeat once half of its life is over. */
export class Idler extends EventEmitter {
  /** How many the host has taken. */
  sessions = 0
  #lastId = 0
  #renewAt

  constructor(host, did) {
    super()
    Object.assign(this, { host, did })
  }

  async open() {
    const session = await this.#newSession()
    this.ws = new WebSocket(`ws://127.0.0.1:${this.host.port}${SOCKET_PATH}`)
    this.ws.on('error', (error) => this.emit('error', error))
    this.ws.on('close', (code, why) => this.emit('error', new Error(`Closed: ${code} ${why}`)))
    this.ws.on('message', (bytes) => {
      const message = JSON.parse(bytes)
      const kind = message.$type.split('#')[1]
      if (kind === 'failure') this.emit('error', new Error(message.message))
      else this.emit(kind, message)
    })
    this.on('ready', () => this.sessions++)
    this.on('heartbeat', () => this.#renew().catch((error) => this.emit('error', error)))
    await once(this.ws, 'open')
    this.#send('authenticate', { session })
    await once(this, 'ready')
    const { changes, cursor } = await this.#listChanges({})
    assert.equal(changes.length, 1)
    this.wait(cursor)
  }

  wait(cursor) {
    this.isWaiting = true
    this.news = this.#listChanges({ cursor }, LONGEST_SOCKET_WAIT_MS)
    this.news.then(
      () => (this.isWaiting = false),
      () => {},
    )
  }

  close() {
    this.ws?.removeAllListeners('close').terminate()
  }

  async #listChanges(params, waitMs) {
    const query = `${new URLSearchParams({ collection: NOTES, ...params })}`
    const method = 'network.habitat.sync.listChanges'
    this.#send('call', { id: ++this.#lastId, method, query, waitMs })
    return (await once(this, 'result'))[0].output
  }

  async #renew() {
    if (Date.now() >= this.#renewAt)
      this.#send('authenticate', { session: await this.#newSession() })
  }

  async #newSession() {
    const { host, did } = this
    const issued = await host.call(host.as(did), 'server.createSession', { body: {} })
    this.#renewAt = Date.now() + issued.expiresInMs / 2
    return issued.session
  }

  #send(kind, fields) {
    this.ws.send(JSON.stringify({ $type: `${SOCKET_NSID}#${kind}`, ...fields }))
  }
}
