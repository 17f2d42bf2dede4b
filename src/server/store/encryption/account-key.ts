import { type KeyObject, createHmac, createSecretKey, hkdfSync } from 'node:crypto'
import { decryptBytes, encryptBytes } from './cipher.js'

/** Starts every encrypted text, which no JSON and no clique's name does. The key's id follows. */
export const ENCRYPTED = '\x01'
export const KEY_ID_LENGTH = 8

/** An account's own key. Each use has a key derived from it. */
export class AccountKey {
  readonly id: string
  readonly #values: KeyObject
  readonly #tokens: KeyObject
  readonly #secret: Uint8Array

  constructor(secret: Uint8Array) {
    this.#secret = secret
    this.#values = this.#derive('values')
    this.#tokens = this.#derive('tokens')
    this.id = this.token('id').slice(0, KEY_ID_LENGTH)
  }

  /** It opens only for the same `place`, which names its row. */
  encrypt(place: string, text: string): string {
    return ENCRYPTED + this.id + encryptBytes(this.#values, Buffer.from(text), place)
  }

  decrypt(place: string, ciphertext: string): string {
    return decryptBytes(this.#values, ciphertext.slice(1 + KEY_ID_LENGTH), place).toString()
  }

  /** The same for the same text, and tells nothing else of it. */
  token(text: string): string {
    return createHmac('sha256', this.#tokens).update(text).digest('base64url').slice(0, 16)
  }

  /** A storage key is random, and used for one content only. */
  forBlob(storageKey: string): KeyObject {
    return this.#derive(`blob ${storageKey}`)
  }

  /** For a blob's row. It names this key, and ties the stored bytes to that row. */
  blobTag(cid: string, storageKey: string): string {
    return this.id + this.token(`blob ${cid} ${storageKey}`)
  }

  #derive(purpose: string): KeyObject {
    return createSecretKey(Buffer.from(hkdfSync('sha256', this.#secret, '', `pear ${purpose}`, 32)))
  }
}
