import { expect, test, vi } from 'vitest'
import { RowCache } from '../../src/server/store/row-cache.js'

const lookup = { table: 'record', columns: ['owner', 'rkey'] }
const key = { owner: 'alice', rkey: 'a' }
const statement = (compiled) => ({ compile: () => compiled })
const writeTo = (table) => statement({ isRead: false, table })

/** A cache over a transaction that holds no rows. */
function newCache() {
  const methods = ['all', 'first', 'run', 'pipeline', 'buffer', 'find']
  const inner = Object.fromEntries(
    methods.map((name) => [name, vi.fn<() => Promise<[]>>(async () => [])]),
  )
  return { cache: new RowCache(inner, {}), inner }
}

const CASES = [
  { name: 'a read', act: (tx) => tx.all(statement({ isRead: true })), isKept: true, writes: 0 },
  {
    name: 'a write to another table',
    act: (tx) => tx.run(writeTo('entry')),
    isKept: true,
    writes: 1,
  },
  {
    name: 'a write to an unknown table',
    act: (tx) => tx.run(writeTo(undefined)),
    isKept: false,
    writes: 1,
  },
  ...['all', 'first', 'run', 'pipeline'].map((method) => ({
    name: `a write to its table through ${method}`,
    act: (tx) => tx[method](writeTo('record')),
    isKept: false,
    writes: 1,
  })),
  {
    name: 'a buffered row at its key',
    act: (tx) => tx.buffer({ table: 'record' }, key),
    isKept: false,
    writes: 1,
  },
  {
    name: 'a buffered row at another key',
    act: (tx) => tx.buffer({ table: 'record' }, { ...key, rkey: 'b' }),
    isKept: true,
    writes: 1,
  },
  {
    name: 'a buffered row in another table',
    act: (tx) => tx.buffer({ table: 'entry' }, key),
    isKept: true,
    writes: 1,
  },
]

test.for(CASES)('after $name, what was found is kept: $isKept', async ({ act, isKept }) => {
  const { cache, inner } = newCache()
  await cache.tx.find(lookup, key)
  await act(cache.tx)
  await cache.tx.find(lookup, key)
  expect(inner.find).toHaveBeenCalledTimes(isKept ? 1 : 2)
})

test.for(CASES)('$name counts as $writes writes', async ({ act, writes }) => {
  const { cache } = newCache()
  await act(cache.tx)
  expect(cache.writeCount).toBe(writes)
})

test('each key is read for itself', async () => {
  const { cache, inner } = newCache()
  for (const owner of ['alice', 'bob', 'alice']) await cache.tx.find(lookup, { ...key, owner })
  expect(inner.find.mock.calls.map(([, { owner }]) => owner)).toEqual(['alice', 'bob'])
})

test('a lookup that only asks whether a row is there learns of a buffered one', async () => {
  const { cache } = newCache()
  const isThere = { ...lookup, isKeyOnly: true }
  await cache.tx.find(isThere, key)
  await cache.tx.buffer({ table: 'record' }, key)
  expect(await cache.tx.find(isThere, key)).toEqual([key])
})
