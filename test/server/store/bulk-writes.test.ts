import { Worker } from 'node:worker_threads'
import { expect, onTestFinished, test, vi } from 'vitest'
import {
  isPostgres,
  listed,
  newAccount,
  newCollection,
  outcome,
  useNetwork,
} from '../../support/helpers.js'
import { arriveAt, exportOf } from '../../support/moving.js'
import { cli, serve } from '../../support/process.js'
import { runSql } from '../../support/store.js'
import { held } from '../../support/waiting.js'

const { hosts } = await useNetwork({ hosts: { old: {}, new: {} } })
const keys = Array.from({ length: 120 }, (_, i) => `k${100 + i}`)

/** An account that has yet to import its records, which take three transactions. */
async function arrival() {
  const [owner, collection] = [await newAccount(hosts.old), newCollection()]
  await owner.pear.applyWrites(keys.map((rkey) => ({ create: { collection, rkey, record: {} } })))
  const [car, moved] = [await exportOf(owner), await arriveAt(hosts.new, owner)]
  return {
    did: moved.did,
    pear: moved.pear,
    collection,
    send: () => outcome(moved.pear.importRepo(car)),
    stored: () => listed(moved, collection, { reverse: true }),
  }
}

test('a row that fails an import takes its whole transaction with it, and the import can be repeated', async () => {
  const { send, stored } = await arrival()
  // SQLite's rollback here is the one that it makes by itself when the disk is full.
  const [refuse, allow] = isPostgres
    ? [
        "alter table record add constraint refusal check (rkey <> 'k160') not valid",
        'alter table record drop constraint refusal',
      ]
    : [
        "create trigger refusal before insert on record when new.rkey = 'k160' begin select raise(rollback, 'no'); end",
        'drop trigger refusal',
      ]
  await runSql(hosts.new, refuse)
  const result = await send().finally(() => runSql(hosts.new, allow))
  expect({ result, stored: await stored() }).toEqual({
    result: 'InternalServerError',
    stored: keys.slice(0, 50),
  })
  expect({ result: await send(), stored: await stored() }).toEqual({ result: 'ok', stored: keys })
  expect((await cli(['doctor'], hosts.new.env)).code).toBe(0)
})

test('an import wakes those who wait for changes', async () => {
  const { did, pear, collection, send } = await arrival()
  const { cursor } = await pear.listChanges({ collection })
  let heard = []
  const { answer } = await held({ did }, () =>
    pear
      .listChanges({ collection, cursor, waitMs: 25_000 })
      .then(({ changes }) => (heard = changes)),
  )
  await send()
  await expect.poll(() => heard.length, { timeout: 10_000 }).toBeGreaterThan(0)
  await answer
})

test.skipIf(isPostgres)(
  'a thread that ends in a transaction fails that import, and the next has a new one',
  async () => {
    const { send, stored } = await arrival()
    const { postMessage } = Worker.prototype
    const spy = vi.spyOn(Worker.prototype, 'postMessage').mockImplementation(function (steps) {
      const isLast = steps?.some(([method, , values]) => method === 'run' && values.rkey === 'k160')
      postMessage.call(this, isLast ? null : steps)
    })
    const result = await send().finally(() => spy.mockRestore())
    expect({ result, stored: await stored() }).toEqual({
      result: 'StoreUnavailable',
      stored: keys.slice(0, 50),
    })
    expect({ result: await send(), stored: await stored() }).toEqual({ result: 'ok', stored: keys })
  },
)

test.skipIf(isPostgres)('a process that may start no thread still imports', async () => {
  const { send, stored } = await arrival()
  await hosts.new.stop()
  onTestFinished(() => hosts.new.start())
  const NODE_OPTIONS = '--permission --allow-fs-read=* --allow-fs-write=* --allow-addons'
  await serve(hosts.new, { NODE_OPTIONS })
  expect({ result: await send(), stored: await stored() }).toEqual({ result: 'ok', stored: keys })
})
