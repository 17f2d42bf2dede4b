// The part of the section `collections` that runs in the browser.
import { PearClient, indexedDbStore } from '../dist/src/client/core.js'

let pear, replicas

function until(source, isDone) {
  return new Promise((resolve) => {
    const check = () => isDone() && resolve(stop())
    const stop = source.subscribe(check)
    check()
  })
}

/** Resolves to whether the user's PDS runs Pear, once each collection is live with a record of each owner. */
export async function open({ url, did, authorization, plcUrl, sharers, collections }) {
  const fetchHandler = (path, init) =>
    fetch(url + path, { ...init, headers: { ...init.headers, authorization } })
  pear = new PearClient({ did, fetchHandler }, { store: indexedDbStore('bench'), plcUrl, sharers })
  replicas = new Map(collections.map((collection) => [collection, pear.replica(collection)]))
  for (const replica of replicas.values())
    await until(replica, () => replica.list().length === sharers.length)
  await until(pear, () => pear.status === 'live')
  return pear.hasPear()
}

/** Times a write until it is acknowledged, and then waits for its echo, which would slow the next one. */
export async function write({ collection, clique, text }) {
  const replica = replicas.get(collection)
  let wasPending = false
  const acknowledged = until(pear, () => (wasPending ||= pear.pending > 0) && pear.pending === 0)
  const start = performance.now()
  const [uri, end] = await Promise.all([
    replica.create({ text }, { clique }),
    acknowledged.then(() => performance.now()),
  ])
  if (replica.rejections.length > 0) throw new Error(replica.rejections[0].error.message)
  await until(replica, () => replica.get(uri)?.cid && replica.status === 'live')
  return { uri, ms: end - start }
}
