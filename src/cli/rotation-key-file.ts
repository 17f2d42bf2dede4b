// A steward's rotation key: the private half, as 64 hexadecimal digits.
import { readFileSync } from 'node:fs'
import { Secp256k1Keypair } from '@atproto/crypto'
import { messageOf } from '../server/util/message-of.js'
import { decodeText } from './env-file.js'
import { createSecretFile } from './secret-file.js'

export async function createKeyFile(path: string): Promise<Secp256k1Keypair> {
  const keypair = await Secp256k1Keypair.create({ exportable: true })
  createSecretFile(path, `${Buffer.from(await keypair.export()).toString('hex')}\n`)
  return keypair
}

export async function readKeyFile(path: string): Promise<Secp256k1Keypair> {
  let text: string
  try {
    // One that was printed, and typed in again, may be in groups.
    text = decodeText(readFileSync(path)).replace(/\s/g, '')
  } catch (error) {
    throw new Error(`Cannot read the key file ${path}: ${messageOf(error)}`)
  }
  // The text stays out of the message: it may be most of a key.
  const notAKey = new Error(`${path} does not hold a rotation key, which is 64 hexadecimal digits`)
  if (!/^[0-9a-f]{64}$/i.test(text)) throw notAKey
  return Secp256k1Keypair.import(text.toLowerCase()).catch(() => Promise.reject(notAKey))
}
