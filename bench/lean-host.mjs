// node:http spends about as long on a call as a fast host does, and on cores that they share.
// This speaks only as much HTTP/1.1 as a small call needs, so the figures are more the host's own.
import { connect } from 'node:net'
import { Host } from './rig.mjs'

const HEAD_END = '\r\n\r\n'
// One for all sockets: each read is handled before the next begins.
const readBuffer = Buffer.alloc(256 * 1024)

/** Keeps alive, and has one call under way at a time. */
class Connection {
  isOpen = true
  #socket
  #call
  #received

  constructor(port) {
    const onread = { buffer: readBuffer, callback: (size) => this.#read(size) }
    this.#socket = connect({ port, host: '127.0.0.1', noDelay: true, onread })
      .on('error', (error) => this.#call?.reject(error))
      .on('close', () => {
        this.isOpen = false
        this.#call?.reject(new Error('The host closed the connection'))
      })
  }

  /** Resolves to the status and the body. */
  send(text) {
    this.#socket.write(text)
    return new Promise((resolve, reject) => (this.#call = { resolve, reject }))
  }

  close() {
    this.#socket.destroy()
  }

  #read(size) {
    const bytes = Buffer.concat([...(this.#received ?? []), readBuffer.subarray(0, size)])
    this.#received = [bytes]
    const headSize = bytes.indexOf(HEAD_END)
    if (headSize < 0) return
    const head = bytes.latin1Slice(0, headSize)
    const length = /^content-length: (\d+)/im.exec(head)?.[1]
    if (!length) return this.#call.reject(new Error(`An answer has no length: ${head}`))
    const body = bytes.subarray(headSize + HEAD_END.length)
    if (body.length < length) return
    this.#received = undefined
    this.#call.resolve([Number(head.slice(9, 12)), body])
  }
}

export class LeanHost extends Host {
  #idle = []
  #lastCallAt = 0

  async bytes(who, method, options = {}) {
    const { method: verb, path, headers } = this.requestFor(who, method, options)
    const body = options.body ? JSON.stringify(options.body) : ''
    let text = `${verb} ${path} HTTP/1.1\r\nhost: 127.0.0.1:${this.port}`
    for (const name in headers) text += `\r\n${name}: ${headers[name]}`
    if (body) text += `\r\ncontent-length: ${Buffer.byteLength(body)}`
    const connection = this.#take()
    const [status, bytes] = await connection.send(text + HEAD_END + body)
    this.#idle.push(connection)
    if (status >= 300) throw new Error(`${method}: ${status} ${bytes}`)
    return bytes
  }

  stop() {
    this.#closeIdle()
    return super.stop()
  }

  #take() {
    // After a few idle seconds, a host may close a connection just as a call goes out on it.
    if (Date.now() - this.#lastCallAt > 3000) this.#closeIdle()
    this.#lastCallAt = Date.now()
    let connection = this.#idle.pop()
    while (connection && !connection.isOpen) connection = this.#idle.pop()
    return connection ?? new Connection(this.port)
  }

  #closeIdle() {
    for (const connection of this.#idle.splice(0)) connection.close()
  }
}
