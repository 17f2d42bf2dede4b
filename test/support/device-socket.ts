const TYPE = 'network.habitat.sync.socket#'

/** A real WebSocket whose calls pass through the device's network, as its plain requests do. */
export const socketOf = (device) =>
  class extends EventTarget {
    /** Nothing more arrives from the host. */
    isSilent = false
    #answers = new Map()

    constructor(url) {
      super()
      this.url = url
      if (device.isOffline || device.refusesSockets) return void queueMicrotask(() => this.close())
      device.sockets.add(this)
      this.ws = new WebSocket(url)
      this.ws.addEventListener('open', () => this.dispatchEvent(new Event('open')))
      for (const name of ['close', 'error']) this.ws.addEventListener(name, () => this.close())
      this.ws.addEventListener('message', ({ data }) => {
        const message = JSON.parse(data)
        if (message.id === undefined) this.#deliver(message)
        else this.#answers.get(message.id)?.(message)
      })
    }

    get openCalls() {
      return this.#answers.size
    }

    send(text) {
      const message = JSON.parse(text)
      if (message.$type === `${TYPE}call`) this.#call(message).catch(() => this.close())
      else this.ws.send(text)
    }

    close() {
      if (this.isClosed) return
      this.isClosed = true
      device.sockets.delete(this)
      this.ws?.close()
      for (const answer of this.#answers.values()) answer()
      this.dispatchEvent(new Event('close'))
    }

    async #call({ id, ...call }) {
      // A call that is sent again, late, has an id of its own.
      let sends = 0
      const send = async () => {
        const own = id + 1_000_000 * sends++
        if (!this.isClosed) this.ws.send(JSON.stringify({ ...call, id: own }))
        const answer = this.isClosed
          ? undefined
          : await new Promise((resolve) => this.#answers.set(own, resolve))
        this.#answers.delete(own)
        if (!answer) throw new TypeError('fetch failed')
        const { output = {}, status, error, message, retryAfterSeconds = '' } = answer
        const headers = { 'retry-after': retryAfterSeconds }
        return Response.json(error ? { error, message } : output, { status, headers })
      }
      const response = await device.carry(call.method, send, { body: JSON.stringify(call.input) })
      const body = await response.json()
      const retryAfterSeconds = Number(response.headers.get('retry-after')) || undefined
      const failure = { $type: `${TYPE}failure`, status: response.status, retryAfterSeconds }
      this.#deliver({
        id,
        ...(response.ok ? { $type: `${TYPE}result`, output: body } : { ...failure, ...body }),
      })
    }

    #deliver(message) {
      if (!this.isClosed && !this.isSilent)
        this.dispatchEvent(new MessageEvent('message', { data: JSON.stringify(message) }))
    }
  }
