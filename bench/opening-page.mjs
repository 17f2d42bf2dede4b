// The part of the section `opening` that runs in the browser.
import { PearClient, indexedDbStore } from '../dist/src/client/core.js'

/** Resolves to the milliseconds until the first records show, until all do, and until the replica is live. */
export function open({ url, did, authorization, collection, count }) {
  const start = performance.now()
  const fetchHandler = (path, init) =>
    fetch(url + path, { ...init, headers: { ...init.headers, authorization } })
  const replica = new PearClient({ did, fetchHandler }, { store: indexedDbStore('bench') }).replica(
    collection,
  )
  const times = {}
  return new Promise((resolve) =>
    replica.subscribe(() => {
      const { length } = replica.list()
      const ms = performance.now() - start
      if (length > 0) times.first ??= ms
      if (length === count) times.all ??= ms
      if (times.all && replica.status === 'live') resolve({ ...times, live: ms })
    }),
  )
}
