import 'fake-indexeddb/auto'
import { mkdtempSync, readFileSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import Sqlite from 'better-sqlite3'
import { afterAll, expect, onTestFinished, test, vi } from 'vitest'
import { checkStore, indexedDbStore, memoryStore, sqliteStore } from '../../src/client/core.js'
import { docBlocks } from '../support/docs.js'

const folder = mkdtempSync(join(tmpdir(), 'pear-stores-'))
afterAll(() => rmSync(folder, { recursive: true }))
const memory = memoryStore()
const shared = new DatabaseSync(':memory:')

test.each([
  ['IndexedDB', () => indexedDbStore('checked')],
  ['memory', () => memory],
  ['node:sqlite', () => sqliteStore(new DatabaseSync(join(folder, 'node.db')))],
  ['better-sqlite3', () => sqliteStore(new Sqlite(join(folder, 'better.db')))],
  [
    "a driver with expo-sqlite's interface",
    () => sqliteStore({ getAllAsync: async (sql, values) => shared.prepare(sql).all(...values) }),
  ],
])('the store for %s keeps every guarantee', async (_, open) => {
  await expect(checkStore(open)).resolves.toBeUndefined()
})

test.each([
  {
    fault: 'ignores the version',
    broken: (store) => ({
      commit: async (name, edit) => store.commit(name, edit, await store.load(name)),
    }),
    named: 'another cursor or revision',
  },
  {
    fault: 'loses bytes',
    broken: (store) => ({
      load: async (name) => JSON.parse(JSON.stringify(await store.load(name))),
    }),
    named: 'bytes and all',
  },
  {
    fault: 'ignores resets',
    broken: (store) => ({
      commit: (name, edit, from) =>
        store.commit(
          name,
          { ...edit, changes: edit.changes.filter(({ action }) => action !== 'reset') },
          from,
        ),
    }),
    named: 'apply in order',
  },
  {
    fault: 'commits together one by one',
    broken: ({ together }) => ({
      together: {
        load: together.load,
        async commit(commits) {
          for (const one of commits) if (!(await together.commit([one]))) return false
          return true
        },
      },
    }),
    named: /all of its edits or none[^]*a commit that rejects/,
  },
  {
    fault: 'checks the versions before its turn to commit together',
    broken: ({ together }) => ({
      together: {
        load: together.load,
        async commit(commits) {
          if (!(await together.commit(commits.map(({ name, from }) => ({ name, from })))))
            return false
          return (await together.commit(commits), true)
        },
      },
    }),
    named: 'together, of several commits',
  },
  {
    fault: 'loads together one by one',
    broken: ({ together }) => ({
      together: {
        commit: together.commit,
        async load(loads) {
          const states = []
          for (const one of loads) states.push(...(await together.load([one])))
          return states
        },
      },
    }),
    named: 'of one moment',
  },
  {
    fault: 'takes every name to be unchanged',
    broken: ({ together }) => ({
      together: {
        commit: together.commit,
        load: async (loads) =>
          (await together.load(loads)).map((state, at) => (loads[at].unless ? undefined : state)),
      },
    }),
    named: 'a name that has changed',
  },
  { fault: 'deletes nothing', broken: () => ({ delete: async () => {} }), named: 'until delete' },
  { fault: 'has no commit', broken: () => ({ commit: undefined }), named: 'has no commit' },
])('the check fails a store that $fault', async ({ broken, named }) => {
  const store = memoryStore()
  await expect(checkStore(() => ({ ...store, ...broken(store) }))).rejects.toThrow(named)
})

test("the manual's wrapper keeps every guarantee, and no record passes it unsealed", async () => {
  const [code] = docBlocks('stores.md', 'js', 'Save several names together')
  const withValues = (records, change) =>
    records.map((one) => (one.value ? { ...one, value: change(one.value) } : one))
  const seal = (edit) => ({ ...edit, changes: withValues(edit.changes, (sealed) => ({ sealed })) })
  const unseal = (state) => ({
    ...state,
    records: withValues(state.records, ({ sealed }) => sealed),
  })
  const wrap = new Function('indexedDbStore', 'seal', 'unseal', `${code}\nreturn store`)
  await expect(checkStore(() => wrap(indexedDbStore, seal, unseal))).resolves.toBeUndefined()
})

test("a deleted name leaves nothing in SQLite's files", async () => {
  const store = sqliteStore(new DatabaseSync(join(folder, 'secret.db')))
  await store.commit('name', { changes: [], rows: [['row', 'a secret']], revision: 1 }, {})
  const holding = () =>
    readdirSync(folder).filter((file) => readFileSync(join(folder, file)).includes('a secret'))
  expect(holding()).not.toEqual([])
  await store.delete('name')
  expect(holding()).toEqual([])
})

test('IndexedDB is asked to keep a new write through a power cut and a low disk', async () => {
  const persist = vi.fn(async () => true)
  vi.stubGlobal('navigator', { storage: { persist } })
  const begun = vi.spyOn(IDBDatabase.prototype, 'transaction')
  const edit = { changes: [], rows: [['row', 1]], revision: 1, isDurable: true }
  await indexedDbStore('durable')
    .commit('name', edit, {})
    .finally(() => vi.unstubAllGlobals())
  expect(begun).toHaveBeenCalledWith(expect.anything(), 'readwrite', { durability: 'strict' })
  expect(persist).toHaveBeenCalledOnce()
})

test('IndexedDB lets go of a commit when the page freezes, and then makes it once', async () => {
  const document = new EventTarget()
  vi.stubGlobal('document', document)
  onTestFinished(() => vi.unstubAllGlobals())
  const { get } = IDBObjectStore.prototype
  const abort = vi.spyOn(IDBTransaction.prototype, 'abort')
  vi.spyOn(IDBObjectStore.prototype, 'get').mockImplementationOnce(function (key) {
    queueMicrotask(() => document.dispatchEvent(new Event('freeze')))
    return get.call(this, key)
  })
  const store = indexedDbStore('frozen')
  const edit = { changes: [], rows: [['key', 'value']], revision: 1 }
  expect(await store.commit('name', edit, {})).toBe(true)
  expect(abort).toHaveBeenCalledOnce()
  expect(await store.load('name')).toMatchObject({ rows: edit.rows, revision: 1 })
})
