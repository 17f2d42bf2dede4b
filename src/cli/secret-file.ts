import { closeSync, fsyncSync, openSync, rmSync, writeFileSync } from 'node:fs'
import { messageOf } from '../server/util/message-of.js'

/** Writes a new file that only its owner can read. It never replaces one, since that may hold the only copy of a key. */
export function createSecretFile(path: string, text: string): void {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, 'wx', 0o600)
    writeFileSync(descriptor, text)
    fsyncSync(descriptor)
  } catch (error) {
    if (descriptor !== undefined) rmSync(path, { force: true })
    throw new Error(`Cannot write ${path}: ${messageOf(error)}`)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}
