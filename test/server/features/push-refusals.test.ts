// A write that is refused before its transaction is refused alone, like any other in a push.
import { TID } from '@atproto/common-web'
import { expect, test } from 'vitest'
import {
  bytesOf,
  listed,
  newAccount,
  newCollection,
  outcome,
  post,
  useNetwork,
} from '../../support/helpers.js'

const [REFUSED_SIZE, FAILING_SIZE] = [13, 17]
const hooks = {
  beforeUpload({ size }) {
    if (size === FAILING_SIZE) throw new Error('The scanner is down')
    return size === REFUSED_SIZE ? 'Unlucky' : undefined
  },
}
const { hosts } = await useNetwork({
  hosts: { main: { pear: { hooks, quotaBytes: 10_000, blobTypes: 'text/*' } } },
})

async function queue() {
  const owner = await newAccount(hosts.main)
  const collection = newCollection()
  async function withStockBlob(size, encoding = 'text/plain') {
    const { data } = await owner.agent.uploadBlob(bytesOf('x'.repeat(size)), { encoding })
    return { record: { blob: data.blob } }
  }
  /** Each write is a create of an empty record, unless it says otherwise. */
  async function push(...given) {
    const writes = given.map((one, i) => ({
      n: i + 1,
      action: 'create',
      collection,
      rkey: TID.nextStr(),
      record: {},
      ...one,
    }))
    const { json } = await post(owner, 'sync.pushWrites', { repo: owner.did, client: 'a', writes })
    return json.error ?? { ...json, refused: json.refused.map(({ n, error }) => [n, error]) }
  }
  const count = async () => (await listed(owner, collection)).length
  return { owner, collection, withStockBlob, push, count }
}

test.each([
  ['QuotaExceeded', 20_000, 'text/plain'],
  ['InvalidMimeType', 5, 'application/x-other'],
  ['RefusedByHost', REFUSED_SIZE, 'text/plain'],
])('a stock blob that gets %s costs only its own write', async (error, size, type) => {
  const { withStockBlob, push, count } = await queue()
  const writes = [{}, await withStockBlob(size, type), await withStockBlob(1), {}]
  expect(await push(...writes)).toEqual({ through: 4, refused: [[2, error]] })
  expect(await push(...writes)).toEqual({ through: 4, refused: [[2, error]] })
  expect(await count()).toBe(3)
})

test('a missing blob does not take the stock blobs of later writes along', async () => {
  const { withStockBlob, push } = await queue()
  const ofAnother = await (await queue()).withStockBlob(2)
  expect(await push(ofAnother, await withStockBlob(1))).toEqual({
    through: 2,
    refused: [[1, 'BlobNotFound']],
  })
})

test('a stock blob takes no room from the writes before it', async () => {
  const { withStockBlob, push } = await queue()
  expect(await push({ record: { text: 'x'.repeat(6000) } }, await withStockBlob(6000))).toEqual({
    through: 2,
    refused: [[2, 'QuotaExceeded']],
  })
})

test('a stock blob has the room that the writes before it free', async () => {
  const { owner, collection, withStockBlob, push } = await queue()
  await owner.pear.putRecord({ collection, rkey: 'a', record: { text: 'x'.repeat(6000) } })
  expect(await push({ action: 'delete', rkey: 'a' }, await withStockBlob(6000))).toEqual({
    through: 2,
    refused: [],
  })
})

test('the PDS keeps the upload of a refused write, and forgets that of an applied one', async () => {
  const { owner, collection, withStockBlob, push } = await queue()
  const [refused, applied] = [await withStockBlob(1), await withStockBlob(2)]
  await push({ ...refused, seen: 'another value' }, applied)
  const publish = (write) =>
    outcome(owner.agent.com.atproto.repo.createRecord({ repo: owner.did, collection, ...write }))
  expect([await publish(refused), await publish(applied)]).toEqual(['ok', 'BlobNotFound'])
})

test('a stock blob that cannot be checked waits, and the writes before it arrive', async () => {
  const { withStockBlob, push } = await queue()
  const writes = [{}, await withStockBlob(FAILING_SIZE), {}]
  expect(await push(...writes)).toEqual({ through: 1, refused: [] })
  expect(await push(...writes)).toBe('HookFailed')
})

test.each(['create', 'delete'])(
  'a %s in the reserved collection costs only that write',
  async (action) => {
    const { push, count } = await queue()
    expect(await push({}, { action, collection: 'network.habitat.clique' }, {})).toEqual({
      through: 3,
      refused: [[2, 'InvalidRequest']],
    })
    expect(await count()).toBe(2)
  },
)
