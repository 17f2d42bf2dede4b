import { expect, test } from 'vitest'
import { TestClock } from '../../src/testing/clock.js'

test('a clock keeps its lead while its base runs', () => {
  let time = 100
  const clock = new TestClock({ now: () => time })
  for (const ms of [5, 10]) clock.advance(ms)
  time = 200
  expect(clock.now()).toBe(215)
})

test.for([-1, 0.5, NaN, Infinity, '5'])('advancing by %s is refused', (ms) => {
  expect(() => new TestClock().advance(ms)).toThrow(RangeError)
})
