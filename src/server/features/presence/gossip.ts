// Carries presence between the processes of one host. They share only the store, and presence must never be
// stored. So each message is encrypted for one process, with keys that exist only in the memory of the two.
import { type KeyObject, createECDH, createSecretKey, hkdfSync } from 'node:crypto'
import { decryptBytes, encryptBytes } from '../../store/encryption/cipher.js'
import type { Signals } from '../../store/sql/signals.js'

export interface GossipListener {
  onMessage(text: string): void
  /** The messages that bring a process up to date which has just begun to listen. */
  catchUp(): string[]
}

const HELLO_MS = 10_000
/** A process that has said no hello for this long gets nothing more. */
const FORGET_MS = 30_000
/** What is told in this time leaves together. */
const GATHER_MS = 20

export class Gossip {
  readonly #ecdh = createECDH('prime256v1')
  /** Its public key. */
  readonly #name = this.#ecdh.generateKeys('base64url', 'compressed')
  readonly #listeners = new Map<string, { key: KeyObject; heardAt: number }>()
  readonly #unsent: string[] = []
  #helloAt = 0
  #timer?: NodeJS.Timeout

  constructor(
    private readonly signals: Signals,
    private readonly listener: GossipListener,
  ) {
    signals.onMessage = (text) => this.#hear(text)
  }

  /** Call it for as long as this process has a use for the others' messages. */
  listen(): void {
    const sinceMs = Date.now() - this.#helloAt
    if (sinceMs < HELLO_MS) return
    this.#helloAt = Date.now()
    this.#send(this.#name)
  }

  tell(text: string): void {
    for (const [name, { key, heardAt }] of this.#listeners) {
      if (Date.now() - heardAt > FORGET_MS) this.#listeners.delete(name)
      else this.#sendTo(name, key, text)
    }
  }

  stop(): void {
    this.signals.onMessage = undefined
    this.#listeners.clear()
    this.#helloAt = Infinity
    clearTimeout(this.#timer)
  }

  #hear(message: string): void {
    const [from = '', to, sealed] = message.split(' ')
    if (to !== undefined && to !== this.#name) return
    try {
      const known = this.#listeners.get(from)
      const key = known?.key ?? this.#keyFor(from)
      if (sealed) return this.listener.onMessage(decryptBytes(key, sealed, from).toString())
      this.#listeners.set(from, { key, heardAt: Date.now() })
      if (known && Date.now() - known.heardAt <= FORGET_MS) return
      for (const text of this.listener.catchUp()) this.#sendTo(from, key, text)
    } catch {
      // It is damaged. The next refresh of that session sends it again.
    }
  }

  #keyFor(name: string): KeyObject {
    const secret = this.#ecdh.computeSecret(name, 'base64url')
    return createSecretKey(Buffer.from(hkdfSync('sha256', secret, '', 'pear presence', 32)))
  }

  #sendTo(name: string, key: KeyObject, text: string): void {
    this.#send(`${this.#name} ${name} ${encryptBytes(key, Buffer.from(text), this.#name)}`)
  }

  #send(message: string): void {
    if (this.#unsent.push(message) > 1) return
    this.#timer = setTimeout(() => this.signals.tell(this.#unsent.splice(0)), GATHER_MS).unref()
  }
}
