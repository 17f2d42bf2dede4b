import { expect, test } from 'vitest'
import { fieldPath, keysOf } from '../../src/protocol/paths.js'
import { QueryError, parseQuery } from '../../src/protocol/query.js'
import { seeded } from '../support/random.js'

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
  const { passes } = parseQuery({ where: { a: condition } })
  expect([...yes, ...no].filter((a) => passes({ value: { a } }))).toEqual(yes)
})

test.for([
  { name: 'goes into objects', path: 'a.b', value: { a: { b: 1 } }, isFound: true },
  { name: 'does not go into lists', path: 'a.0', value: { a: [1] }, isFound: false },
  { name: 'finds nothing inherited', path: 'constructor', value: {}, isFound: false },
])('a path $name', ({ path, value, isFound }) => {
  expect(parseQuery({ where: { [path]: { exists: true } } }).passes({ value })).toBe(isFound)
})

test('fieldPath gives a path to any keys, and backslashes elsewhere stay as they are', () => {
  const { int, pick } = seeded(1)
  const key = () => Array.from({ length: int(5) }, () => pick(['a', '.', '\\'])).join('')
  for (let i = 0; i < 2000; i++) {
    const keys = Array.from({ length: 1 + int(3) }, key)
    expect(keysOf(fieldPath(...keys))).toEqual(keys)
  }
  expect(fieldPath('rsvp', 'ann.test')).toBe('rsvp.ann\\.test')
  expect(keysOf('a\\\\b.c\\')).toEqual(['a\\\\b', 'c\\'])
})

test.for([
  { how: 'text', order: ['Äpfel', 'apples', 'bread', 'Milk', 'Œufs', 'Zucchini'] },
  {
    how: 'time',
    order: [
      '0001-01-01T00:00:00Z',
      '2030-01-01T01:00:00+02:00',
      '2030-01-01',
      '2030-01-01T00:00:00.05Z',
      '2029-12-31T19:00:00.5-05:00',
      '2030-01-01T00:01',
      '2030-02-30',
    ],
  },
])('strings sort as $how', ({ how, order }) => {
  const { keyOf } = parseQuery({ sort: 'a', compare: { a: how } })
  const keys = order.map((a) => keyOf({ value: { a } }))
  expect([...new Set(keys)].toSorted().toReversed()).toEqual(keys)
})

test.for([
  { sort: 'a', order: [1 - 2 ** 53, -1, 0, 9, 10, '', 'a', 'ab', 'é', false, true, null] },
  { sort: '-a', order: [10, 9, 0, -1, 1 - 2 ** 53, 'é', 'ab', 'a', '', true, false, null] },
])('sorting by $sort gives integers, strings, booleans, then the rest', ({ sort, order }) => {
  const { keyOf } = parseQuery({ sort })
  const keys = order.map((a) => keyOf({ value: { a } }))
  expect([...new Set(keys)].toSorted().toReversed()).toEqual(keys)
})

const numbers = (length) => Array.from({ length }, (_, i) => i)

test.for([
  { name: 'an unknown operator', query: { where: { a: { like: 'b' } } } },
  { name: 'a fraction', query: { where: { a: 0.5 } } },
  { name: 'exists with no boolean', query: { where: { a: { exists: 1 } } } },
  { name: '101 values', query: { where: { a: { in: numbers(101) } } } },
  { name: '21 conditions', query: { where: { ...numbers(21) } } },
  { name: 'four sorts', query: { sort: [...'abcd'] } },
])('a query with $name is refused', ({ query }) => {
  expect(() => parseQuery(query)).toThrow(QueryError)
})

test('a query at every limit is taken', () => {
  const where = { ...numbers(19), a: { in: numbers(100) } }
  const { conditions, order } = parseQuery({ where, sort: [...'abc'] })
  expect([conditions.length, order.length]).toEqual([20, 3])
})
