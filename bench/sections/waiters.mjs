import assert from 'node:assert'
import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { duration, interleave, reportMemory, reportRatio, throughput } from '../measure.mjs'
import { Host, NOTES, TEXT, madeUpDid, toDid } from '../rig.mjs'

export default async function waiters(rig) {
  const host = await Host.start(rig, 'waiters')
  const [owner, reader, writer] = [
    await host.signUp('owner'),
    await host.signUp('reader'),
    await host.signUp('writer'),
  ]
  const key = { repo: owner.did, collection: NOTES, rkey: 'a' }
  const put = (grantees) =>
    host.call(owner, 'repo.putRecord', {
      body: { ...key, record: { text: TEXT }, grantees: grantees.map(toDid) },
    })
  const listChanges = (who, params, signal) =>
    host.call(who, 'sync.listChanges', { params: { collection: NOTES, ...params }, signal })

  await put([reader.did])
  let { cursor } = await listChanges(reader)
  async function timeToHear() {
    const heard = listChanges(reader, { cursor, waitMs: 25_000 })
    await sleep(5)
    await put([])
    return duration(async () => {
      const page = await heard
      assert.equal(page.changes.length, 1)
      cursor = page.cursor
    })
  }
  const timeToGet = () => duration(() => host.call(reader, 'repo.getRecord', { params: key }))
  reportRatio(
    'A waiter hears of a write, against a getRecord',
    await interleave([timeToHear, timeToGet], 401),
    'ms',
    { atMost: 3 },
  )

  const idlers = Array.from({ length: 100 }, (_, i) => host.as(madeUpDid(`idler ${i}`)))
  await host.command(
    'addActors',
    idlers.map(({ did }) => did),
  )
  await put(idlers.map(({ did }) => did))
  for (const idler of idlers) idler.cursor = (await listChanges(idler)).cursor

  async function withWaiters(work) {
    const controller = new AbortController()
    setMaxListeners(0, controller.signal)
    const waits = []
    for (const idler of idlers) {
      for (let i = 0; i < 20; i++)
        waits.push(
          listChanges(idler, { cursor: idler.cursor, waitMs: 25_000 }, controller.signal).catch(
            (error) => error.name,
          ),
        )
      await sleep(15)
    }
    await sleep(1500)
    const result = await work()
    controller.abort()
    assert.deepEqual([...new Set(await Promise.all(waits))], ['AbortError'])
    await sleep(1000)
    return result
  }
  reportMemory('2,000 idle waiters', await host.watch(() => withWaiters(() => {})))

  const body = { repo: writer.did, collection: NOTES, record: { text: TEXT } }
  const writes = () => throughput(() => host.call(writer, 'repo.createRecord', { body }), 2000)
  reportRatio(
    'Writes beside 2,000 idle waiters, against none',
    await interleave([() => withWaiters(writes), writes], 7),
    'a second',
    { atLeast: 0.9 },
  )
}
