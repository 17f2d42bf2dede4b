import { expect, test } from 'vitest'
import { debtsOf, parseCents } from '../../examples/trips/money.ts'
import { between } from '../../examples/trips/order.ts'
import { seeded } from '../support/random.js'

test.each([
  ['12', 1200],
  [' 12.5 ', 1250],
  ['12,05', 1205],
  ['.99', 99],
  ['19.99', 1999],
  ...['', '0', '-3', '1,000', '1e3', 'ten', '1'.repeat(10)].map((text) => [text, undefined]),
])('the amount "%s" is %s cents', (text, cents) => {
  expect(parseCents(text)).toBe(cents)
})

test('no cent is lost in an uneven split, and paying the debts leaves everyone even', () => {
  const expenses = [
    { cents: 1000, paidBy: 'd', sharedBy: ['a', 'b', 'c'] },
    { cents: 100, paidBy: 'a', sharedBy: ['a', 'd'] },
  ]
  const debts = debtsOf(expenses)
  expect(debts).toEqual([
    { from: 'a', to: 'd', cents: 284 },
    { from: 'b', to: 'd', cents: 333 },
    { from: 'c', to: 'd', cents: 333 },
  ])
  expect(debtsOf(expenses.toReversed())).toEqual(debts)
  const payments = debts.map(({ from, to, cents }) => ({ cents, paidBy: from, sharedBy: [to] }))
  expect(debtsOf([...expenses, ...payments])).toEqual([])
})

test('there is room for a stop at the start, at the end and anywhere between', () => {
  const random = seeded(1)
  const positions = []
  for (let turn = 0; turn < 600; turn++) {
    const at = [0, positions.length, random.int(positions.length + 1)][turn % 3]
    positions.splice(at, 0, between(positions[at - 1], positions[at]))
  }
  expect(positions).toEqual([...new Set(positions)].sort())
})
