import { describe, expect, test, vi } from 'vitest'
import { sortKey } from '../../../src/protocol/order.js'
import { Terms } from '../../../src/server/features/indexes/terms.js'
import { index, newAccount, newCollection, useNetwork } from '../../support/helpers.js'
import { runSql } from '../../support/store.js'

const { hosts } = await useNetwork({
  hosts: { plain: {}, sealed: { env: { PEAR_ENCRYPTION_KEY: '22'.repeat(32) } } },
})

const tagsOf = (count, start = 't') => Array.from({ length: count }, (_, i) => start + i)

const found = async ({ pear }, query) =>
  (await Array.fromAsync(pear.query(query))).map(({ uri }) => uri.split('/').pop())

async function indexedAccount(host, paths = ['tags']) {
  const [owner, collection] = [await newAccount(host), newCollection()]
  await index(owner, collection, paths)
  const ofOwner = `owner = '${owner.did}'`
  return {
    owner,
    collection,
    put: (rkey, record, more?) => owner.pear.putRecord({ collection, rkey, record, ...more }),
    /** Those of lists (`h`) or of words (`w`), or all. */
    rows: (kind = '') =>
      runSql(
        host,
        `select rkey from term where ${ofOwner} and field like '${kind}%'
        union all select rkey from words where ${ofOwner} and field like '${kind}%'`,
      ),
  }
}

describe.each(['plain', 'sealed'])('in a %s store', (name) => {
  const host = hosts[name]

  test.each([
    ['a list of 99,000 tags', 'h', 'a', { tags: tagsOf(99_000) }],
    ['a list of 1,001 long items', 'h', 'a', { tags: tagsOf(1001, 'x'.repeat(50)) }],
    ['a list of tiny items', 'h', 'a', { tags: [...Array(900).keys()] }],
    ['a list under a long key', 'h', 'k'.repeat(512), { tags: tagsOf(30) }],
    [
      'a text of many words',
      'w',
      'a',
      {
        text: tagsOf(12_000, '')
          .map((n) => (7919 * n).toString(36))
          .join(' '),
      },
    ],
    ['a very long text', 'w', 'a', { text: tagsOf(300).join(' ').repeat(100) }],
  ])('%s takes one row', async (_, kind, rkey, record) => {
    const { put, rows } = await indexedAccount(host)
    await put(rkey, record)
    expect(await rows(kind)).toHaveLength(1)
  })

  test('40 tags, or 1,000 DIDs, each have their row', async () => {
    const { put, rows } = await indexedAccount(host)
    await put('a', { tags: tagsOf(40) })
    await put('b', { tags: tagsOf(1000, `did:plc:${'a'.repeat(21)}`) })
    expect(await rows('h')).toHaveLength(1040)
  })

  test.each(['written', 'built'])(
    'overflowing records are found in order among the others, once %s',
    async (how) => {
      const { owner, collection, put } = await indexedAccount(host, how === 'built' ? [] : ['tags'])
      const reader = await newAccount(host)
      const all = [...Array(24).keys()].map((i) => ({
        rkey: `k${10 + i}`,
        record: { n: -i, tags: [...tagsOf(i % 3 ? 2 : 3000), i % 4 ? 'pear' : 'plum'] },
        grantees: i % 5 ? [reader.did] : [],
      }))
      for (const { rkey, record, grantees } of all) await put(rkey, record, { grantees })
      await index(owner, collection, ['tags'])
      for (const who of [owner, reader]) {
        const keys = all
          .filter(
            ({ record, grantees }) =>
              record.tags.includes('pear') && (who === owner || grantees.length > 0),
          )
          .map(({ rkey }) => rkey)
        for (const asked of [{ where: { tags: { has: 'pear' } } }, { search: 'pear' }]) {
          const query = { collection, ...asked }
          expect(await found(who, { ...query, limit: 2 })).toEqual(keys.toReversed())
          expect(await found(who, { ...query, limit: 5, sort: '-n' })).toEqual(keys)
          expect((await who.pear.countRecords(query)).count).toBe(keys.length)
        }
      }
    },
  )

  test('a record that grows, shrinks and is deleted leaves no row', async () => {
    const { owner, collection, put, rows } = await indexedAccount(host)
    for (const count of [3, 3000, 3001, 2]) await put('a', { tags: tagsOf(count) })
    expect([(await rows('h')).length, (await rows('w')).length]).toEqual([2, 1])
    await put('a', { tags: tagsOf(3000) })
    await owner.pear.deleteRecord({ collection, rkey: 'a' })
    expect(await rows()).toEqual([])
  })

  test('a dropped index leaves no overflow row', async () => {
    const { owner, collection, put, rows } = await indexedAccount(host)
    await put('a', { tags: tagsOf(3000) })
    await index(owner, collection, [])
    await expect.poll(() => rows()).toEqual([])
  })
})

test('the last texts of a very wordy batch overflow, and are still found', async () => {
  const { owner, collection, rows } = await indexedAccount(hosts.plain)
  const text = Array.from({ length: 9000 }, (_, i) => String.fromCharCode(0x4e00 + i)).join('')
  const keys = tagsOf(9, 'k')
  await owner.pear.applyWrites(
    keys.map((rkey) => ({ create: { collection, rkey, record: { text } } })),
  )
  expect((await rows('w')).filter(({ rkey }) => rkey === 'k8')).toHaveLength(1)
  expect(await found(owner, { collection, search: text.slice(50, 54) })).toEqual(keys.toReversed())
})

test('an increment of another field makes no term', async () => {
  const { owner, put } = await indexedAccount(hosts.plain)
  const { uri } = await put('a', { tags: tagsOf(30), n: 0 })
  const term = vi.spyOn(Terms.prototype, 'term')
  await owner.pear.patchRecord(uri, { increment: { n: 1 } })
  expect(term).not.toHaveBeenCalled()
})

test('a long list that has a row for each item, as in a released store, is found and leaves none', async () => {
  const { owner, collection, put, rows } = await indexedAccount(hosts.plain)
  const tags = tagsOf(1500)
  await put('a', { tags })
  const field = new Terms(collection).field('has', 'tags')
  const values = tags.map((tag) => `('${owner.did}', '${field}', '${sortKey(tag, true)}', 'a')`)
  await runSql(hosts.plain, `delete from term where owner = '${owner.did}' and field = '${field}'`)
  await runSql(hosts.plain, `insert into term values ${values}`)
  await put('a', { tags, n: 1 })
  expect(await found(owner, { collection, where: { tags: { has: 't1499' } } })).toEqual(['a'])
  await owner.pear.deleteRecord({ collection, rkey: 'a' })
  expect(await rows()).toEqual([])
})
