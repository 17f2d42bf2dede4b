import { useCallback, useEffect, useMemo, useState, useSyncExternalStore } from 'react'
import type { Query } from '../protocol/query.js'
import type { ReplicaRecord } from './engine/replay.js'
import type { Live } from './live.js'
import type { LocalFirstClient } from './local-first-client.js'
import type { Present, Room } from './presence.js'
import type { ListQuery, QueryFor } from './replica/paths.js'
import type { Replica } from './replica/replica.js'
import type { Rejection, SyncState } from './replica/types.js'
import type { Clique, CliqueState } from './types.js'
import { toJson } from './values.js'

interface Subscribable {
  subscribe(listener: () => void): () => void
}

const NONE: never[] = []
const NOTHING: Subscribable = { subscribe: () => () => undefined }
const LOADING = JSON.stringify({ status: 'loading', pending: 0, unreachable: [] })

/** `onServer` is what a server renders, and so what hydration must start from. */
function useValue<Value>(source: Subscribable, read: () => Value, onServer: Value): Value {
  const subscribe = useCallback((listener: () => void) => source.subscribe(listener), [source])
  return useSyncExternalStore(subscribe, read, () => onServer)
}

export function useRecords<T, const Q extends ListQuery = Query>(
  replica: Replica<T>,
  query?: QueryFor<NoInfer<T>, Q> & ListQuery,
): ReplicaRecord<T>[] {
  return useValue(replica, () => replica.list<Q>(query), NONE)
}

export function useRecord<T>(replica: Replica<T>, uri: string): ReplicaRecord<T> | undefined {
  return useValue(replica, () => replica.get(uri), undefined)
}

/** Refused writes, until each is dismissed. */
export function useRejections<T>(replica: Replica<T>): Rejection<T>[] {
  return useValue(replica, () => replica.rejections, NONE)
}

/** Of one replica, or of all of a client's. Only a replica has owners in `unreachable`. */
export function useSyncState<T>(
  source: Replica<T> | LocalFirstClient,
): SyncState & { unreachable: string[] } {
  const read = (): string => {
    const { status, pending, retryAt, error } = source
    const unreachable = 'unreachable' in source ? source.unreachable : []
    return JSON.stringify({
      status,
      pending,
      retryAt,
      unreachable,
      error: error ? `${error}` : undefined,
    })
  }
  const text = useValue(source, read, LOADING)
  return useMemo(() => {
    const state = JSON.parse(text)
    return { ...state, error: state.error && source.error }
  }, [source, text])
}

function useLive<T>(live: Live<T>): T | undefined {
  return useSyncExternalStore(
    live.subscribe,
    () => live.current,
    () => undefined,
  )
}

/** Undefined before the first answer, and for someone who is not a member. */
export function useClique(pear: LocalFirstClient, clique: string): CliqueState | undefined {
  return useLive(useMemo(() => pear.followClique(clique), [pear, clique]))
}

/** The user's cliques, also offline. */
export function useCliques(pear: LocalFirstClient): Clique[] | undefined {
  return useLive(useMemo(() => pear.followCliques(), [pear]))
}

/** The others who are in the clique right now. With `state`, they see the user too. */
export function usePresence<State>(
  pear: LocalFirstClient,
  clique: string,
  state?: State,
): Present<State>[] {
  const [room, setRoom] = useState<Room<State>>()
  useEffect(() => {
    const opened = pear.presence<State>(clique)
    setRoom(opened)
    return opened.stop
  }, [pear, clique])
  useEffect(() => room?.set(state))
  return useValue(room ?? NOTHING, () => room?.current ?? NONE, NONE)
}

// A blob: URL has the page's origin, so a type that can run script must not come from another member.
const HARMLESS = /^(image\/(png|jpeg|gif|webp|avif)|(audio|video)\/[\w.-]+)$/

/** For `<img src>`: a blob in the record at `uri`. Undefined until its bytes are there. */
export function useBlobUrl<T>(replica: Replica<T>, uri: string, blob?: object): string | undefined {
  const key = JSON.stringify([uri, toJson(blob)])
  const [loaded, setLoaded] = useState<{ key: string; url: string }>()
  const url = loaded?.key === key ? loaded.url : undefined
  // One that failed is tried again when the connection changes.
  const connection = useValue(replica, () => `${replica.status} ${replica.unreachable}`, '')
  useEffect(() => {
    if (!blob || url) return undefined
    let isWanted = true
    replica.getBlob(uri, blob).then(
      (bytes) => {
        const type = HARMLESS.test(bytes.type) ? bytes.type : 'application/octet-stream'
        if (isWanted) setLoaded({ key, url: URL.createObjectURL(bytes.slice(0, bytes.size, type)) })
      },
      () => undefined,
    )
    return () => void (isWanted = false)
  }, [replica, key, url, connection])
  useEffect(() => () => loaded && URL.revokeObjectURL(loaded.url), [loaded])
  return url
}
