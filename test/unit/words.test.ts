import { hash } from 'node:crypto'
import { expect, test } from 'vitest'
import { holds, parseSearch, spaced, wordSteps, wordsIn } from '../../src/protocol/search.js'
import { fewWordTerms, lookupsFor } from '../../src/server/features/indexes/word-terms.js'
import { seeded } from '../support/random.js'

const finds = (search, value) =>
  parseSearch(search).every((one) => holds(spaced(wordsIn(value)), one))

test.for([
  { search: 'oat milk', yes: [{ a: 'Milk', b: ['OAT'] }], no: ['milk', 'oats milk'] },
  { search: 'tomato*', yes: ['Tomato', 'two tomatoes'], no: ['tomat', 'automaton'] },
  { search: 'creme strasse lodz', yes: ['Crème, Straße; Łódź'], no: [] },
  { search: 'oeufs', yes: ['Œufs', 'œufs'], no: ['bœufs'] },
  { search: 'ISTANBUL ΟΔΟΣ', yes: ['İstanbul οδός', 'ıstanbul οδοσ'], no: [] },
  { search: 'مكتبة', yes: ['مَكْتَبَة', 'مكـتبة، كبيرة'], no: ['مكتب'] },
  { search: 'שלום', yes: ['שָׁלוֹם'], no: ['שלו'] },
  { search: 'पानी', yes: ['ठंडा पानी।'], no: ['पान'] },
  { search: '시자*', yes: ['시장에서'], no: ['시계'] },
  { search: 'ตลาด', yes: ['พรุ่งนี้ซื้อไข่ที่ตลาด'], no: ['ตลก าด'] },
  { search: 'ផ្សារថ្មី', yes: ['ទៅផ្សារ\u200bថ្មី'], no: ['ផ្សារ'] },
  {
    search: 'パン',
    yes: ['パンを買う', 'ﾊﾟﾝ', 'パン'.normalize('NFD')],
    no: ['パソコン', 'ハンカチ'],
  },
  { search: '괒* 달*', yes: ['과자 닭'], no: ['과일 닭'] },
  { search: 'ぱん', yes: ['パン'], no: ['はん'] },
  { search: 'שלומ* مدرسه', yes: ['שלום مدرسة'], no: [] },
  { search: '123', yes: ['١٢٣', '۱۲۳', '१२३'], no: ['١٢'] },
  { search: "pear o'zbek", yes: ['Pear™ oʻz\u200fbek'], no: [] },
  { search: 'น\u0e4d\u0e49า', yes: ['น้ำ'], no: ['นา'] },
  { search: '$ ‼️ #️⃣', yes: ['$5‼️#️⃣'], no: ['5‼️#️⃣', '$5!!#️⃣', '$5‼️#'] },
  { search: 'shake', yes: ['milk\u200bshake'], no: [] },
  { search: 'a'.repeat(70), yes: ['a'.repeat(70), 'a'.repeat(64)], no: ['a'.repeat(63)] },
  { search: '牛奶', yes: ['买牛奶了'], no: ['奶牛'] },
  { search: 'iphone', yes: ['新しいiPhoneを', 'ｉＰｈｏｎｅ'], no: [] },
  { search: '🎂', yes: ['Party🎂🎉'], no: ['Party', '🍰'] },
  { search: '👍 ❤', yes: ['👍🏽❤️'], no: [] },
  { search: '🇩🇪', yes: ['🇫🇷🇩🇪'], no: ['🇮🇩🇪🇸'] },
  { search: 'e', yes: [{ d: 'e' }], no: [{ $type: 'e', e: { $type: 'blob', mimeType: 'e' } }] },
  { search: [...Array(40).keys()].join(' '), yes: [[...Array(40).keys()].join()], no: ['0 1'] },
])('$search finds what it should, also by the terms of an index', async ({ search, yes, no }) => {
  expect([...yes, ...no].filter((value) => finds(search, value))).toEqual(yes)
  for (const text of yes.filter((one) => typeof one === 'string'))
    expect(await fewWordTerms(text)).toEqual(
      expect.arrayContaining(lookupsFor(parseSearch(search))),
    )
})

const CHARACTERS = Array.from({ length: 0x20000 }, (_, code) => String.fromCodePoint(code)).filter(
  (one) => one.isWellFormed(),
)

// The same on runtimes with Unicode 13 and 17. If it changes, stored indexes need a migration that rebuilds them.
test('every character has the words that indexes hold', () => {
  const words = wordsIn(CHARACTERS.map((one) => `a${one}`).join(' '))
  expect(hash('sha256', words.join(' ')).slice(0, 16)).toBe('5b78f1af35ef3939')
})

test('a host that reads in steps gets the same words as a replica', () => {
  const { pick, chance } = seeded(1)
  const touchy = [...'ハﾊﾟ\u309a\u0301\u200d\u200b 🇩🇪a']
  const text = Array.from({ length: 200_000 }, () => pick(chance(0.7) ? touchy : CHARACTERS)).join(
    '',
  )
  expect([...wordSteps(text)].flat().join(' ') === wordsIn(text).join(' ')).toBe(true)
})

test('any part or prefix of a text has its terms among those of the text', async () => {
  const { pick, int } = seeded(1)
  for (let i = 0; i < 2000; i++) {
    const characters = Array.from({ length: 12 }, () =>
      pick(i % 2 ? [...'ตลาパ牛𠮷'] : [...'abß𐐨']),
    )
    const start = i % 2 ? int(11) : 0
    const search = `${characters.slice(start, start + 1 + int(10)).join('')}*`
    const terms = await fewWordTerms(characters.join(''))
    expect(lookupsFor(parseSearch(search)).filter((term) => !terms.includes(term))).toEqual([])
  }
})
