import { expect, test } from 'vitest'
import { parseBytes, parseSeconds } from '../../src/server/util/quantities.js'

test.for([
  { text: '0', bytes: 0 },
  { text: '5000 B', bytes: 5000 },
  { text: '2k', bytes: 2000 },
  { text: '5GB', bytes: 5e9 },
  { text: '1.5 GiB', bytes: 1.5 * 2 ** 30 },
  { text: '1tb', bytes: 1e12 },
])('$text is $bytes bytes', ({ text, bytes }) => {
  expect(parseBytes(text)).toBe(bytes)
})

test.for(['', '-1', '1.000', '1,000', '1e3', '5iB', '5PB', '9999999TB'])(
  '%j is no size',
  (text) => {
    expect(parseBytes(text)).toBeUndefined()
  },
)

test.for([
  { text: '600', seconds: 600 },
  { text: '45s', seconds: 45 },
  { text: '10m', seconds: 600 },
  { text: '10 min', seconds: 600 },
  { text: '1.5h', seconds: 5400 },
  { text: '30d', seconds: 2_592_000 },
  { text: '2w', seconds: 1_209_600 },
])('$text is $seconds seconds', ({ text, seconds }) => {
  expect(parseSeconds(text)).toBe(seconds)
})

test.for(['', '-1', '1.5', '1M', '500ms', '1h30m'])('%j is no time', (text) => {
  expect(parseSeconds(text)).toBeUndefined()
})
