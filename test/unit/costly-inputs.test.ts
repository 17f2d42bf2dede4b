import { expect, test, vi } from 'vitest'
import { admitPatch } from '../../src/protocol/patch.js'
import { wordsIn, wordSteps } from '../../src/protocol/query.js'
import { seeded } from '../support/random.js'

/** What the indexes of released stores hold. */
const wordsAsIndexed = (text) =>
  new Set(
    text
      .normalize('NFKD')
      .toLowerCase()
      .toUpperCase()
      .replace(/[\u0300-\u036f]/g, '')
      .replace(/[ØŁĐ]/g, (letter) => 'OLD'['ØŁĐ'.indexOf(letter)])
      .replace(/[\u3040-\u9fff]/g, ' $& ')
      .match(/[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu),
  )

const CHARACTERS = Array.from({ length: 0x20000 }, (_, code) => String.fromCodePoint(code)).filter(
  (one) => /[^\p{Cn}\p{Cs}\p{Co}]/u.test(one),
)

test('text in any script has the words that released indexes hold', () => {
  const { pick, chance } = seeded(1)
  const marks = CHARACTERS.filter((one) => /\p{M}/u.test(one))
  const mixed = Array.from({ length: 200_000 }, () => pick(chance(0.2) ? marks : CHARACTERS))
  for (const text of [CHARACTERS.map((one) => `a${one}`).join(' '), mixed.join('')])
    for (const words of [wordsIn(text), new Set([...wordSteps(text)].flat())])
      expect([...words].join(' ') === [...wordsAsIndexed(text)].join(' ')).toBe(true)
})

test.each([
  ['\u0301', '\u0316'],
  ['\u05b0', '\uff9e'],
])('no long run of marks is normalized: %s and %s', (first, second) => {
  const normalize = vi.spyOn(String.prototype, 'normalize')
  const words = wordsIn(`a${first.repeat(5000)}${second.repeat(5000)} pear`)
  const runs = normalize.mock.contexts.flatMap((text) => String(text).split(/[\u034f a-z]/))
  expect(words).toContain('PEAR')
  expect(Math.max(...runs.map((run) => run.length))).toBe(30)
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
