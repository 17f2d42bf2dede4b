import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto'

const SALT_BYTES = 16
const TAG_BYTES = 16
const PADDING_BYTES = 128
// Each token has a key of its own, derived from its salt, so one nonce serves them all.
const NONCE = Buffer.alloc(12)

/** Makes tokens that their holder can neither read nor change. */
export class Sealer {
  constructor(private readonly secret: string) {}

  /** The token opens only under the same `purpose`. */
  seal(purpose: string, value: unknown): string {
    const salt = randomBytes(SALT_BYTES)
    const cipher = createCipheriv('aes-256-gcm', this.#key(purpose, salt), NONCE)
    const json = JSON.stringify(value)
    const padded = json.padEnd(Math.ceil(json.length / PADDING_BYTES) * PADDING_BYTES)
    const parts = [salt, cipher.update(padded), cipher.final(), cipher.getAuthTag()]
    return Buffer.concat(parts).toString('base64url')
  }

  open<T>(purpose: string, token: string): T | undefined {
    const bytes = Buffer.from(token, 'base64url')
    if (bytes.length <= SALT_BYTES + TAG_BYTES || bytes.toString('base64url') !== token) return
    const key = this.#key(purpose, bytes.subarray(0, SALT_BYTES))
    const decipher = createDecipheriv('aes-256-gcm', key, NONCE)
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES))
    const json = decipher.update(bytes.subarray(SALT_BYTES, -TAG_BYTES))
    try {
      decipher.final()
    } catch {
      return undefined
    }
    return JSON.parse(json.toString())
  }

  #key(purpose: string, salt: Buffer): Buffer {
    return createHmac('sha256', this.secret).update(salt).update(purpose).digest()
  }
}
