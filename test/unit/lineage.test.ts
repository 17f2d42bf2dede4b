import { expect, test } from 'vitest'
import {
  Lineage,
  MOST_ORIGINS,
  originOf,
  stampOf,
  withLineage,
  withNewOrigin,
} from '../../src/server/store/lineage.js'

/** Origin 100, which has written up to 50 and has seen origin 7 up to 20. */
const account = { created_at: 100, origin: 0, clock: 50, seen: '[[7,20]]', untraced_until: 3 }

test.for([
  { name: 'its own last write', stamp: '100.50', isSeen: true },
  { name: 'a later write under its origin', stamp: '100.51', isSeen: false },
  { name: "another's write that it took in", stamp: '7.20', isSeen: true },
  { name: "another's later write", stamp: '7.21', isSeen: false },
  { name: 'the first write of an unknown origin', stamp: '8.0', isSeen: false },
])('a copy knows whether it has seen $name', ({ stamp, isSeen }) => {
  expect(Lineage.of(account).hasSeen(stamp)).toBe(isSeen)
})

test("a row with no stamp dates from the account's start", () => {
  expect(stampOf({ ...account, origin: 200 }, { stamp: '' })).toBe('100.0')
})

test.for([
  { name: 'takes the later clock', other: [[7, 30]], seen: [[7, 30]] },
  { name: 'never goes back', other: [[7, 10]], seen: [[7, 20]] },
  { name: "leaves out the copy's own origin", other: [[100, 99]], seen: [[7, 20]] },
])('a merge $name', ({ other, seen }) => {
  expect(JSON.parse(withLineage(account, new Lineage(other, 0)).seen)).toEqual(seen)
})

test.for([
  { other: 1, merged: 3 },
  { other: 9, merged: 9 },
])('a merge keeps the later untraced time, given $other', ({ other, merged }) => {
  expect(withLineage(account, new Lineage([], other)).untraced_until).toBe(merged)
})

test('past the limit, a merge forgets the origins that wrote longest ago', () => {
  const many = Array.from({ length: MOST_ORIGINS - 1 }, (_, i) => [1000 + i, 21 + i])
  const { seen } = Lineage.of(withLineage(account, new Lineage(many, 0)))
  expect({ size: seen.size, hasOldest: seen.has(7) }).toEqual({
    size: MOST_ORIGINS,
    hasOldest: false,
  })
})

test('a copy that went back in time does not claim the writes that it lost', () => {
  const lineage = Lineage.of({ ...withNewOrigin(account), clock: 90 })
  expect({ kept: lineage.hasSeen('100.50'), lost: lineage.hasSeen('100.60') }).toEqual({
    kept: true,
    lost: false,
  })
})

test('a new origin is later than the old one, even if that is in the future', () => {
  expect(originOf(withNewOrigin({ ...account, origin: 9e15 }))).toBe(9e15 + 1)
})
