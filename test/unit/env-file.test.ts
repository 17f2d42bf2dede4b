import { expect, test } from 'vitest'
import { parseEnvFile } from '../../src/cli/env-file.js'
import { mangled, seeded } from '../support/random.js'

const CASES = Number(process.env.CASES ?? 60)
const SEED = Number(process.env.SEED ?? 1)

test('a mangled env file gives variables that the environment can hold, or names a line', () => {
  const random = seeded(SEED)
  const file = Buffer.from(
    '# Settings\nA=1\r\nexport B="two # words" # why\nC=\'x=y\'\n\n__proto__ = pass#word\nE=\n',
  )
  expect(Object.entries(parseEnvFile(file, 'f'))).toEqual([
    ['A', '1'],
    ['B', 'two # words'],
    ['C', 'x=y'],
    ['__proto__', 'pass#word'],
    ['E', ''],
  ])
  const result = (bytes) => {
    try {
      return Object.entries(parseEnvFile(bytes, 'f'))
        .map((pair) => `${pair.join('=')}\n`)
        .join('')
    } catch (error) {
      return error.message
    }
  }
  for (let i = 0; i < 100 * CASES; i++) {
    const text = result(mangled(file, random))
    expect(text).toMatch(/^f, line \d+: |^(\w+=[^\r\n]*\n)*$/)
    expect(text).not.toContain('\0')
  }
})
