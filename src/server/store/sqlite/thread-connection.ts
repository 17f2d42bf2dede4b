import type { Worker } from 'node:worker_threads'
import { messageOf } from '../../util/message-of.js'
import { storeError } from '../sql/store-error.js'
import { BUSY_LIMIT_MS } from './connection.js'
import { startThread } from './thread.js'

// A full disk rolls a transaction back by itself. So after a failure nothing runs until the reset, or it would commit alone.
const SCRIPT = `
const { parentPort, workerData: { driverPath, location } } = require('node:worker_threads')
const db = new (require(driverPath))(location, { fileMustExist: true, timeout: ${BUSY_LIMIT_MS} })
const prepared = new Map()
let failure
function perform([method, text, values]) {
  if (method === 'reset') {
    if (db.inTransaction) db.exec('rollback')
    failure = undefined
    return {}
  }
  if (failure) return { failure }
  try {
    if (method === 'pragma') return { result: db.pragma(text) }
    if (!prepared.has(text)) prepared.set(text, db.prepare(text))
    return { result: prepared.get(text)[method](values) }
  } catch ({ code, message }) {
    return { failure: (failure = { code, message }) }
  }
}
parentPort.on('message', (steps) => {
  if (!steps) return db.close(), parentPort.close()
  parentPort.postMessage(steps.map(perform))
})`

export type Method = 'all' | 'get' | 'run' | 'pragma' | 'reset'

interface Answer {
  result?: unknown
  failure?: { code?: string; message: string }
}

/** So that the thread works on the first statements while the next are being made. */
const STEPS_PER_MESSAGE = 50

/** A connection on a thread of its own, for one user at a time. Statements run in order, and need not wait for each other. */
export class ThreadConnection {
  #worker?: Worker
  #exited?: Promise<unknown>
  #unsent: [Method, string, object][] = []
  #waiting: ((answer: Answer) => void)[] = []

  constructor(
    private readonly driverPath: string,
    private readonly location: string,
    private readonly pragmas: string[],
  ) {}

  /** Resolves to whether the thread runs. Only this starts one, so no transaction goes on in another than it began in. */
  async open(): Promise<boolean> {
    if (this.#worker) return true
    try {
      this.#start()
      await Promise.all(this.pragmas.map((text) => this.send('pragma', text)))
      return true
    } catch {
      await this.close()
      return false
    }
  }

  send<T>(method: Method, text = '', values: object = {}): Promise<T> {
    if (!this.#worker) return Promise.reject(storeError(new Error("SQLite's thread has ended")))
    if (this.#waiting.length === 0) this.#worker.ref()
    const count = this.#unsent.push([method, text, values])
    const answer = new Promise<T>((resolve, reject) =>
      this.#waiting.push(({ result, failure }) =>
        failure ? reject(storeError(Object.assign(new Error(), failure))) : resolve(result as T),
      ),
    )
    if (count === 1) process.nextTick(() => this.#flush())
    if (count === STEPS_PER_MESSAGE) this.#flush()
    return answer
  }

  /** Rolls back, and forgets any failure. A thread that has ended has done both. */
  async reset(): Promise<void> {
    await this.send('reset').catch(() => undefined)
  }

  async close(): Promise<void> {
    this.#worker?.ref()
    this.#worker?.postMessage(null)
    await this.#exited
  }

  #start(): void {
    const worker = (this.#worker = startThread(SCRIPT, this.driverPath, this.location))
    let message = "SQLite's thread has ended"
    worker.on('error', (error) => (message += `: ${messageOf(error)}`))
    worker.on('message', (answers: Answer[]) => {
      this.#waiting.splice(0, answers.length).forEach((settle, index) => settle(answers[index]!))
      if (this.#waiting.length === 0) worker.unref()
    })
    this.#exited = new Promise((resolve) => worker.once('exit', resolve)).then(() => {
      this.#worker = undefined
      this.#unsent = []
      for (const settle of this.#waiting.splice(0)) settle({ failure: { message } })
    })
  }

  #flush(): void {
    try {
      if (this.#unsent.length > 0) this.#worker?.postMessage(this.#unsent.splice(0))
    } catch {
      // Nobody would catch it. The thread's end fails all who wait.
      void this.close()
    }
  }
}
