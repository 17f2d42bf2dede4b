import { useCallback, useEffect, useMemo, useState, useSyncExternalStore } from 'react'
import type { Query } from '../protocol/query.js'
import type { Live } from './live.js'
import type { LocalFirstClient } from './local-first-client.js'
import type { Replica } from './replica/replica.js'
import type { ReplicaRecord } from './replica/writes.js'
import type { Clique, CliqueState } from './types.js'
import { toJson } from './values.js'

function useReplicaValue<T, Value>(replica: Replica<T>, read: () => Value): Value {
  const subscribe = useCallback((listener: () => void) => replica.subscribe(listener), [replica])
  return useSyncExternalStore(subscribe, read, read)
}

export function useRecords<T>(replica: Replica<T>, query?: Query): ReplicaRecord<T>[] {
  return useReplicaValue(replica, () => replica.list(query))
}

export function useRecord<T>(replica: Replica<T>, uri: string): ReplicaRecord<T> | undefined {
  return useReplicaValue(replica, () => replica.get(uri))
}

export function useSyncState<T>(
  replica: Replica<T>,
): Pick<Replica<T>, 'status' | 'pending' | 'error' | 'unreachable'> {
  useReplicaValue(replica, () =>
    [replica.status, replica.pending, replica.error, replica.unreachable].join(),
  )
  const { status, pending, error, unreachable } = replica
  return { status, pending, error, unreachable }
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

// A blob: URL has the page's origin, so a type that can run script must not come from another member.
const HARMLESS = /^(image\/(png|jpeg|gif|webp|avif)|(audio|video)\/[\w.-]+)$/

/** For `<img src>`: a blob in the record at `uri`. Undefined until its bytes are there. */
export function useBlobUrl<T>(replica: Replica<T>, uri: string, blob?: object): string | undefined {
  const key = JSON.stringify([uri, toJson(blob)])
  const [loaded, setLoaded] = useState<{ key: string; url: string }>()
  const url = loaded?.key === key ? loaded.url : undefined
  // One that failed is tried again when the connection changes.
  const connection = useReplicaValue(replica, () => `${replica.status} ${replica.unreachable}`)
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
