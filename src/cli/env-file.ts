import { readFileSync } from 'node:fs'
import { messageOf } from '../server/util/message-of.js'

const ASSIGNMENT = /^(?:export\s+)?([A-Za-z_]\w*)\s*=\s*(.*)$/
const QUOTED = /^(["'])(.*?)\1\s*(?:#.*)?$/

/** Follows a byte-order mark, as Windows writes one. */
export function decodeText(bytes: Uint8Array): string {
  const encoding = bytes[0] === 0xff ? 'utf-16le' : bytes[0] === 0xfe ? 'utf-16be' : 'utf-8'
  return new TextDecoder(encoding).decode(bytes)
}

/** Not Node's own parser, which skips a broken line in silence and cuts a password at a `#`. */
export function parseEnvFile(bytes: Uint8Array, name: string): Record<string, string> {
  const variables = new Map<string, string>()
  for (const [index, raw] of decodeText(bytes)
    .split(/\r\n?|\n/)
    .entries()) {
    const line = raw.trim()
    if (line === '' || line.startsWith('#')) continue
    const [, variable, text = ''] = ASSIGNMENT.exec(line) ?? []
    // The environment would end a value at a NUL, in silence.
    if (!variable || line.includes('\0'))
      throw new Error(`${name}, line ${index + 1}: expected NAME=value`)
    if (text.includes('\ufffd'))
      throw new Error(`${name}, line ${index + 1}: save the file as UTF-8`)
    const quoted = QUOTED.exec(text)?.[2]
    if (quoted === undefined && /^["'“”‘’]/.test(text)) {
      throw new Error(
        `${name}, line ${index + 1}: ${variable} needs a pair of plain quotes, or none`,
      )
    }
    variables.set(variable, quoted ?? text.replace(/\s#.*$/, '').trimEnd())
  }
  return Object.fromEntries(variables)
}

/** The file wins over the environment. Node may have read it first, by its own rules. */
export function loadEnvFile(path: string): void {
  let bytes: Uint8Array
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new Error(`Cannot read the settings file ${path}: ${messageOf(error)}`)
  }
  Object.assign(process.env, parseEnvFile(bytes, path))
}
