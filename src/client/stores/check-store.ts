import { canonicalJson } from '../../protocol/json.js'
import type { Change } from '../types.js'
import { toText } from './row-text.js'
import {
  type NamedCommit,
  type ReplicaEdit,
  type ReplicaStore,
  type Row,
  type Together,
  type Version,
  togetherOf,
} from './store.js'

/** A fresh name in the store under test. */
interface Trial {
  name: string
  store: ReplicaStore
  commit(edit: Partial<ReplicaEdit>, from?: Version): Promise<boolean>
  /** Throws unless a new object for the same database loads this. */
  expect(state: Version & { puts?: Change[]; rows?: Row[] }, name?: string): Promise<void>
}

const [A, B] = ['did:web:a.example', 'did:web:a.example.com']
const FIRST = { cursor: 'first', revision: 1 }
const SECOND = { cursor: 'second', revision: 2 }

function put(did: string, rkey: string, value = {}): Change {
  const uri = `habitat://${did}/com.example.check/${rkey}`
  return { action: 'put', did, uri, cid: 'cid', value, createdBy: B, clique: `clique:${did}/1` }
}

const GUARANTEES: Record<string, (trial: Trial) => Promise<void>> = {
  'a name that was never used is empty': ({ expect }) => expect({}),

  async 'an edit is loaded as it was committed, bytes and all'({ commit, expect }) {
    const puts = [put(A, '1', { text: 'né \u0001b 🍐', list: [null, { $bytes: 'AA' }] })]
    const rows: Row[] = [['a', { bytes: [Uint8Array.of(0, 255)], text: '\u0001b' }]]
    assert(await commit({ changes: puts, rows }), 'commit resolved to false')
    await expect({ ...FIRST, puts, rows })
  },

  async 'changes and rows apply in order'({ commit, expect }) {
    await commit({
      changes: [put(A, '1'), put(B, '1'), put(B, '2')],
      rows: [
        ['a', 1],
        ['b', 1],
      ],
    })
    const [kept, late] = [put(B, '2', { again: true }), put(A, '3')]
    const remove = { action: 'remove', did: B, uri: put(B, '1').uri }
    const changes = [kept, put(A, '2'), { action: 'reset', did: A }, late, remove]
    await commit({ ...SECOND, changes, rows: [['a'], ['b'], ['b', 2], ['c', 3], ['c']] }, FIRST)
    await expect({ ...SECOND, puts: [late, kept], rows: [['b', 2]] })
  },

  async 'a commit from another cursor or revision changes nothing'({ commit, expect }) {
    await commit({})
    for (const from of [{}, { ...FIRST, revision: 2 }, { ...FIRST, cursor: 'other' }]) {
      const isSaved = await commit({ ...SECOND, changes: [put(A, '1')], rows: [['a', 1]] }, from)
      assert(isSaved === false, 'commit did not resolve to false')
    }
    await expect(FIRST)
  },

  async 'of several commits from one version, exactly one is saved'({ commit, expect }) {
    const saved = await Promise.all([1, 2, 3].map((n) => commit({ rows: [[`row ${n}`, n]] })))
    assert(saved.filter(Boolean).length === 1, `they resolved to ${saved}`)
    const n = saved.indexOf(true) + 1
    await expect({ ...FIRST, rows: [[`row ${n}`, n]] })
  },

  async 'a commit with no cursor leaves none'({ commit, expect }) {
    await commit({})
    await commit({ cursor: undefined, revision: 1_000_000_000 }, FIRST)
    await expect({ revision: 1_000_000_000 })
  },

  async 'a load never sees a part of an edit'({ commit, store, name }) {
    const committed = commit({ changes: [put(A, '1')], rows: [['a', 1]] })
    const { records, rows = [], revision = 0 } = await store.load(name)
    assert(records.length === revision && rows.length === revision, 'it saw a part')
    await committed
  },

  async 'names are apart, even if one starts with another'({ commit, expect, name }) {
    await commit({ changes: [put(A, '1')], rows: [['a', 1]] })
    await expect({}, name.slice(0, -1))
    await expect({}, `${name} more`)
  },

  async 'names lists a name until delete removes it'({ commit, expect, store, name }) {
    await commit({ changes: [put(A, '1')], rows: [['a', 1]] })
    assert((await store.names?.())?.includes(name) ?? true, 'it was not listed')
    if (!store.delete) return
    await store.delete(name)
    await expect({})
    assert(!(await store.names?.())?.includes(name), 'it was still listed')
  },

  'together, a commit saves all of its edits or none': withTogether(
    async (together, { commit, expect, name }) => {
      await commit({})
      const [other, third] = [`${name} other`, `${name} third`]
      const moved = [putting(other), { name, from: SECOND }]
      const [late, early] = [await together.commit(moved), await together.commit(moved.reverse())]
      assert(late === false && early === false, 'commit did not resolve to false')
      await expect({}, other)
      const isSaved = await together.commit([putting(other), { name, from: FIRST }, putting(third)])
      assert(isSaved, 'commit resolved to false')
      await expect(FIRST)
      for (const one of [other, third]) await expect({ ...SECOND, puts: [put(A, '1')] }, one)
    },
  ),

  'together, of several commits from one version, exactly one is saved': withTogether(
    async (together, { name }) => {
      const rivals = [1, 2, 3].map((n) => together.commit([putting(`${name} ${n}`), putting(name)]))
      const saved = await Promise.all(rivals)
      assert(saved.filter(Boolean).length === 1, `they resolved to ${saved}`)
    },
  ),

  'together, a commit that rejects changes nothing': withTogether(
    async (together, { expect, name }) => {
      // Neither JSON nor the structured clone can hold both.
      const rows: Row[] = [['a', { number: BigInt(1), code: assert }]]
      const bad = { name: `${name} other`, from: {}, edit: { ...FIRST, changes: [], rows } }
      await together.commit([putting(name), bad]).catch(() => expect({}))
    },
  ),

  'together, a load is of one moment': withTogether(async (together, { name }) => {
    const names = [name, `${name} other`]
    const load = async (): Promise<void> => {
      const [first, second] = await together.load(names.map((one) => ({ name: one })))
      assert(describe(first!) === describe(second!), 'it saw a part')
    }
    await Promise.all([load(), together.commit(names.map(putting)), load()])
  }),

  'together, a load leaves out only a name that is at `unless`': withTogether(
    async (together, { commit, name }) => {
      await commit({})
      const other = { name: `${name} other` }
      const [same, empty] = await together.load([{ name, unless: FIRST }, other])
      assert(!same && empty?.records.length === 0, 'it left out the wrong name')
      for (const unless of [{}, { ...FIRST, revision: 2 }, { ...FIRST, cursor: 'other' }])
        assert((await together.load([{ name, unless }]))[0], 'it left out a name that has changed')
    },
  ),
}

function withTogether(
  check: (together: Together, trial: Trial) => Promise<void>,
): (trial: Trial) => Promise<void> {
  return async (trial) => {
    const together = togetherOf(trial.store)
    if (together) await check(together, trial)
  }
}

function putting(name: string): NamedCommit {
  return { name, from: {}, edit: { ...SECOND, changes: [put(A, '1')], rows: [] } }
}

/**
 * Tests a store of your own, in any test runner or on a device. It rejects with all the guarantees that are broken.
 * `open` must give a store on the same scratch database each time. What a power cut does, it cannot test.
 *
 * @example
 * test('my store', () => checkStore(() => myStore(file)))
 */
export async function checkStore(open: () => ReplicaStore | Promise<ReplicaStore>): Promise<void> {
  const broken: string[] = []
  for (const [guarantee, check] of Object.entries(GUARANTEES)) {
    const name = `check ${Math.random()} *`
    const store = await open()
    const trial: Trial = {
      name,
      store,
      async commit(edit, from = {}) {
        assert(store.commit, 'the store has no commit')
        return (await open()).commit!(name, { ...FIRST, changes: [], rows: [], ...edit }, from)
      },
      async expect({ puts = [], rows = [], cursor, revision }, other = name) {
        const records = puts.map(({ action: _action, did: _did, ...record }) => record)
        const found = describe(await (await open()).load(other))
        const expected = describe({ records, rows, cursor, revision })
        assert(found === expected, `it loaded ${found} instead of ${expected}`)
      },
    }
    await check(trial).catch((error) => broken.push(`${guarantee}: ${error?.message ?? error}`))
  }
  if (broken.length > 0) throw new Error(`The store breaks these:\n- ${broken.join('\n- ')}`)
}

function describe(state: Version & { records: object[]; rows?: Row[] }): string {
  const inOrder = (items: unknown[]): string[] =>
    items.map((item) => canonicalJson(JSON.parse(toText(item)))).sort()
  const { records, rows = [], cursor, revision } = state
  return `records [${inOrder(records)}], rows [${inOrder(rows)}], cursor ${cursor}, revision ${revision}`
}

function assert(condition: unknown, problem: string): void {
  if (!condition) throw new Error(problem)
}
