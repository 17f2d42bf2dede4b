import { expect, test } from 'vitest'
import { PatchError, applyPatch, checkPatch } from '../../src/protocol/patch.js'

test.for([
  {
    name: 'set replaces a value',
    value: { a: 1, b: 2 },
    patch: { set: { a: null } },
    result: { a: null, b: 2 },
  },
  {
    name: 'set makes the objects on its path',
    value: {},
    patch: { set: { 'a.b': 1 } },
    result: { a: { b: 1 } },
  },
  {
    name: 'unset keeps the siblings',
    value: { a: { b: 1, c: 2 } },
    patch: { unset: ['a.b'] },
    result: { a: { c: 2 } },
  },
  {
    name: 'unset of a missing path makes nothing',
    value: {},
    patch: { unset: ['a.b'] },
    result: {},
  },
  {
    name: 'increment starts from zero',
    value: {},
    patch: { increment: { n: -2 } },
    result: { n: -2 },
  },
  { name: 'increment adds', value: { n: 5 }, patch: { increment: { n: 2 } }, result: { n: 7 } },
  {
    name: 'append starts a list',
    value: {},
    patch: { append: { a: [[1]] } },
    result: { a: [[1]] },
  },
  {
    name: 'append keeps repeats',
    value: { a: [1] },
    patch: { append: { a: [1, 2] } },
    result: { a: [1, 1, 2] },
  },
  {
    name: 'remove takes every equal item',
    value: { a: [1, '1', 1] },
    patch: { remove: { a: [1] } },
    result: { a: ['1'] },
  },
  {
    name: 'remove ignores the order of keys',
    value: { a: [{ x: 1, y: 2 }] },
    patch: { remove: { a: [{ y: 2, x: 1 }] } },
    result: { a: [] },
  },
  {
    name: 'remove from a missing list makes nothing',
    value: {},
    patch: { remove: { a: [1] } },
    result: {},
  },
  {
    name: 'a key may start as another does',
    value: {},
    patch: { set: { a: 1, ab: 2 } },
    result: { a: 1, ab: 2 },
  },
])('$name', ({ value, patch, result }) => {
  expect(applyPatch(value, patch)).toStrictEqual(result)
})

test('the given value is left as it is', () => {
  const value = { a: { b: [1] } }
  applyPatch(value, { append: { 'a.b': [2] } })
  expect(value).toEqual({ a: { b: [1] } })
})

test('__proto__ is a key like any other', () => {
  const result = applyPatch({}, { set: { '__proto__.a': 1 } })
  expect(JSON.stringify(result)).toBe('{"__proto__":{"a":1}}')
})

test.for([
  { name: 'an unknown operation', patch: { add: {} }, message: 'but no add' },
  { name: 'unset with an object', patch: { unset: {} }, message: 'a list of paths' },
  { name: 'set with a list', patch: { set: [] }, message: 'set must be an object' },
  { name: 'an empty key', patch: { set: { 'a..b': 1 } }, message: 'none of them empty' },
  { name: 'a path of 65 keys', patch: { unset: [`a${'.a'.repeat(64)}`] }, message: '1 to 64 keys' },
  { name: 'a fraction', patch: { increment: { n: 0.5 } }, message: 'a whole number' },
  { name: 'append with no list', patch: { append: { a: 1 } }, message: 'needs a list' },
  { name: 'one path twice', patch: { set: { a: 1 }, unset: ['a'] }, message: 'more than one' },
  {
    name: 'a path inside another',
    patch: { unset: ['a', 'a-b', 'a.b'] },
    message: 'more than one',
  },
])('$name is refused whatever the record', ({ patch, message }) => {
  expect(() => checkPatch(patch)).toThrow(PatchError)
  expect(() => checkPatch(patch)).toThrow(message)
})

test.for([
  { value: { a: [1] }, patch: { set: { 'a.0': 2 } }, message: 'passes through a value' },
  { value: { a: '1' }, patch: { increment: { a: 1 } }, message: 'does not hold a number' },
  { value: { a: 2 ** 53 - 1 }, patch: { increment: { a: 1 } }, message: 'would pass the largest' },
  { value: { a: {} }, patch: { remove: { a: [1] } }, message: 'does not hold a list' },
])('a path that $message is refused', ({ value, patch, message }) => {
  expect(() => applyPatch(value, patch)).toThrow(message)
})
