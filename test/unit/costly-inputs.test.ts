import { expect, test, vi } from 'vitest'
import { admitPatch } from '../../src/protocol/patch.js'
import { wordsIn } from '../../src/protocol/search.js'

test.each([
  ['\u0301', '\u0316'],
  ['\u05b0', '\uff9e'],
])('no long run of marks is normalized: %s and %s', (first, second) => {
  const normalize = vi.spyOn(String.prototype, 'normalize')
  const words = wordsIn(`a${first.repeat(5000)}${second.repeat(5000)} pear`)
  expect(words).toContain('pear')
  expect(normalize.mock.contexts.filter((text) => text.length > 2)).toEqual([])
})

const patchOf = (count, rest) => ({
  set: Object.fromEntries(Array.from({ length: count }, (_, i) => [`k${i}${rest}`, 1])),
})

test('a patch of thousands of deep paths is refused', () => {
  expect(() => admitPatch(patchOf(7000, '.a'.repeat(59)))).toThrow('at most 50000 dots')
})

test.each([
  [80_000, ''],
  [25_000, '.a.b'],
])('a patch of %i shallow paths is admitted', (count, rest) => {
  expect(() => admitPatch(patchOf(count, rest))).not.toThrow()
})
