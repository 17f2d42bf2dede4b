// The page of test/browser/engine.test.ts, which calls these exports as `app`.
import { useEffect } from 'react'
import { createRoot, hydrateRoot } from 'react-dom/client'
import { PearClient, indexedDbStore } from '../../src/client/core.js'
import { useRecord, useRecords, useSyncState } from '../../src/client/react.js'

export let pear
export let replicas
/** The replica of the first collection. */
export let items
/** The client's requests that have no answer yet. */
export const requests = new Set()
/** The most of them at one time that asked the host to wait for news. */
export let mostHeld = 0
export const sockets = []
export const events = []
export const hydration = { errors: [], isDone: false }

globalThis.addEventListener?.('focus', () => events.push('focus'))
globalThis.addEventListener?.('visibilitychange', () => events.push(document.visibilityState))

async function watchedFetch(url, init) {
  const request = { isHeld: new URL(url).searchParams.has('waitMs') }
  requests.add(request)
  mostHeld = Math.max(mostHeld, [...requests].filter(({ isHeld }) => isHeld).length)
  return fetch(url, init).finally(() => requests.delete(request))
}

export function open({ did, url, token }, collections, options) {
  class WatchedSocket extends WebSocket {
    constructor(address) {
      super(address)
      sockets.push(this)
    }
  }
  const fetchHandler = (path, init) =>
    watchedFetch(url + path, {
      ...init,
      headers: { ...init.headers, authorization: `Bearer ${token}` },
    })
  pear = new PearClient(
    { did, fetchHandler },
    { store: indexedDbStore(), fetch: watchedFetch, WebSocket: WatchedSocket, ...options },
  )
  replicas = collections.map((collection) => pear.replica(collection))
  items = replicas[0]
}

export const texts = (replica = items) => replica.list().map(({ value }) => value.text)

function Input({ uri }) {
  const record = useRecord(items, uri)
  return (
    <input
      value={record?.value.text ?? ''}
      onChange={(event) => items.patch(uri, { set: { text: event.target.value } })}
    />
  )
}

export function showInput(uri) {
  createRoot(document.getElementById('root')).render(<Input uri={uri} />)
}

export function Summary({ client, replica, uri }) {
  const records = useRecords(replica)
  const record = useRecord(replica, uri)
  const { status } = useSyncState(client)
  useEffect(() => void (hydration.isDone = true), [])
  return <p>{`${status}, ${records.length}, ${record?.value.text ?? 'none'}`}</p>
}

export function hydrate(html, uri) {
  const root = Object.assign(document.getElementById('root'), { innerHTML: html })
  hydrateRoot(root, <Summary client={pear} replica={items} uri={uri} />, {
    onRecoverableError: (error) => hydration.errors.push(`${error}`),
  })
}
