import { expect, test } from 'vitest'
import { QueryError, parseQuery, wordsIn } from '../../src/protocol/query.js'

// Each case is a condition on the field `a`, with values that pass it and values that do not.
test.for([
  { name: 'equality', condition: 1, yes: [1], no: ['1', true, [1], undefined] },
  { name: 'equality with null', condition: null, yes: [null], no: [0, undefined] },
  { name: 'ne', condition: { ne: 1 }, yes: [2], no: [1, 'a', undefined] },
  { name: 'ne null', condition: { ne: null }, yes: [0, '', {}], no: [null, undefined] },
  { name: 'in', condition: { in: [1, 'b'] }, yes: [1, 'b'], no: [2, undefined] },
  { name: 'an open range', condition: { gt: 1, lt: 3 }, yes: [2], no: [1, 3, '2'] },
  { name: 'a closed range', condition: { gte: 1, lte: 3 }, yes: [1, 3], no: [0, 4] },
  { name: 'gt, by code point', condition: { gt: '\uffff' }, yes: ['😀', '\uffffa'], no: ['z', ''] },
  { name: 'has', condition: { has: 'a' }, yes: [['b', 'a']], no: ['a', [], [['a']]] },
  { name: 'exists', condition: { exists: true }, yes: [null, false], no: [undefined] },
  { name: 'does not exist', condition: { exists: false }, yes: [undefined], no: [null] },
])('$name matches what it should', ({ condition, yes, no }) => {
  const { matches } = parseQuery({ where: { a: condition } })
  expect([...yes, ...no].filter((a) => matches({ a }))).toEqual(yes)
})

test.for([
  { name: 'goes into objects', path: 'a.b', value: { a: { b: 1 } }, isFound: true },
  { name: 'does not go into lists', path: 'a.0', value: { a: [1] }, isFound: false },
  { name: 'finds nothing inherited', path: 'constructor', value: {}, isFound: false },
])('a path $name', ({ path, value, isFound }) => {
  expect(parseQuery({ where: { [path]: { exists: true } } }).matches(value)).toBe(isFound)
})

test('a search needs every word, whole, anywhere in the record', () => {
  const wanted = { title: 'Milk', tags: ['OAT'] }
  const values = [wanted, { title: 'milk' }, { title: 'oats milk' }]
  expect(values.filter(parseQuery({ search: 'oat milk' }).matches)).toEqual([wanted])
})

test.for([
  {
    name: 'lose their case and accents',
    value: 'Crème, Straße; Łódź',
    words: ['CREME', 'STRASSE', 'LODZ'],
  },
  { name: 'are single characters in Chinese', value: '牛奶', words: ['牛', '奶'] },
  {
    name: 'leave out keys, types and blobs',
    value: { $type: 'a', b: { $type: 'blob', mimeType: 'c' }, d: 'e' },
    words: ['E'],
  },
])('words $name', ({ value, words }) => {
  expect([...wordsIn(value)]).toEqual(words)
})

test.for([
  { sort: 'a', order: [1 - 2 ** 53, -1, 0, 9, 10, '', 'a', 'ab', 'é', false, true, null] },
  { sort: '-a', order: [10, 9, 0, -1, 1 - 2 ** 53, 'é', 'ab', 'a', '', true, false, null] },
])('sorting by $sort gives integers, strings, booleans, then the rest', ({ sort, order }) => {
  const { keyOf } = parseQuery({ sort })
  const keys = order.map((a) => keyOf({ a }))
  expect([...new Set(keys)].toSorted().toReversed()).toEqual(keys)
})

const numbers = (length) => Array.from({ length }, (_, i) => i)

test.for([
  { name: 'an unknown operator', query: { where: { a: { like: 'b' } } } },
  { name: 'a fraction', query: { where: { a: 0.5 } } },
  { name: 'exists with no boolean', query: { where: { a: { exists: 1 } } } },
  { name: '101 values', query: { where: { a: { in: numbers(101) } } } },
  { name: '21 conditions', query: { where: { ...numbers(21) } } },
  { name: '33 words', query: { search: numbers(33).join(' ') } },
])('a query with $name is refused', ({ query }) => {
  expect(() => parseQuery(query)).toThrow(QueryError)
})

test('a query at every limit is taken', () => {
  const where = { ...numbers(19), a: { in: numbers(100) } }
  const { conditions, words } = parseQuery({ where, search: numbers(32).join(' ') })
  expect({ conditions: conditions.length, words: words.length }).toEqual({
    conditions: 20,
    words: 32,
  })
})
