// Only compiled. Each line that is marked must fail to.
import { l } from '@atproto/lex-schema'
import type { Patch, PearClient, Query, Replica } from '../../src/client/core.js'
import { useRecords } from '../../src/client/react.js'

declare const pear: PearClient, uri: string, key: string, anything: unknown

interface Item {
  cents: number
  state: 'open' | 'paid'
  at?: string
  tags?: string[]
  place?: { city: string }
  rsvp: Record<string, boolean>
  photo?: { mimeType: string; size: number }
  parent?: Item
}
const items = pear.replica<Item>('com.example.item')

items.patch(uri, {
  set: {
    state: 'paid',
    'place.city': 'Porto',
    'parent.parent.cents': 1,
    'rsvp.ann': true,
    at: new Date(),
  },
  unset: ['tags'],
  increment: { cents: 1 },
})
items.patch(uri, { set: { photo: new Blob([]), place: { city: 'Faro' } }, append: { tags: ['a'] } })
items.list({ where: { cents: { gt: 1, in: [1, 2] }, tags: { has: 'a' }, at: { exists: false } } })
items.list({ where: { state: 'open', at: null }, sort: '-place.city', search: 'tent' })
items.list({ sort: '-$receivedAt' })
items.list({ where: { $clique: key, at: new Date(), $receivedAt: { gt: new Date() } }, limit: 5 })
items.list({ sort: ['state', '-place.city', '$createdBy'], compare: { 'place.city': 'text' } })
items.list({ where: { 'rsvp.ann\\.test': true } })
// @ts-expect-error
items.list({ sort: ['state', 'cent'] })
// @ts-expect-error
items.list({ compare: { cent: 'text' } })
useRecords(items, { sort: 'cents' })
// @ts-expect-error
items.patch(uri, { set: { cent: 1 } })
// @ts-expect-error
items.patch(uri, { set: { cents: '1' } })
// @ts-expect-error
items.patch(uri, { set: { state: 'lost' } })
// @ts-expect-error
items.patch(uri, { unset: ['tags', 'place.town'] })
// @ts-expect-error
items.patch(uri, { increment: { state: 1 } })
// @ts-expect-error
items.patch(uri, { append: { tags: [1] } })
// @ts-expect-error
items.patch(uri, { set: { cents: 1 }, add: {} })
// @ts-expect-error
pear.transact((tx) => tx.patch(items, uri, { set: { cent: 1 } }))
// @ts-expect-error
items.list({ where: { cent: 1 } })
// @ts-expect-error
items.list({ where: { cents: { gt: 'a' } } })
// @ts-expect-error
items.list({ sort: '-cent' })
// @ts-expect-error
useRecords(items, { sort: 'cent' })

const Expense = l.record('tid', 'com.example.expense', l.object({ cents: l.integer() }))
pear.replica(Expense).patch(uri, { set: { cents: 1 } })
// @ts-expect-error
pear.replica(Expense).patch(uri, { set: { cent: 1 } })
export const cents: number = (await pear.getRecord(uri, { schema: Expense })).value.cents
for await (const { value } of pear.query(Expense, { sort: 'cents', limit: 5 }))
  value.cents.toFixed()
// @ts-expect-error
pear.query(Expense, { where: { cent: 1 } })

// As programs were written before the paths had types.
declare const patch: Patch, query: Query, maybe: Query | undefined
const inferred = { set: { state: 'paid' }, unset: ['tags'] }
const sorted = { sort: 'cents', where: { state: 'open' } }
for (const one of [patch, inferred]) items.patch(uri, one)
items.patch(uri, inferred)
items.patch(uri, { set: { [key]: 1, cents: 2 } })
items.patch(uri, { set: { [`rsvp.${key}`]: true } })
items.patch(uri, { set: { cents: anything, at: undefined } })
for (const one of [query, maybe, sorted, { sort: key }, { where: { [key]: 1 } }]) items.list(one)
items.list(query)
items.list(sorted)
items.list({ where: { state: key ? 'open' : undefined }, sort: key ? 'cents' : '-cents' })
pear.replica('com.example.any').patch(uri, { set: { 'any.path': 1 }, increment: { n: 1 } })
pear.replica('com.example.any').list({ where: { a: { has: 1 } }, sort: '-a.b' })
export const generic = <T>(replica: Replica<T>) => [
  replica.patch(uri, patch),
  replica.list(query),
  replica.list(),
]
pear.query({ collection: 'com.example.any', where: { a: 1 } })
