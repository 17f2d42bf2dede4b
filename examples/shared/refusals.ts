import { type Rejection, type Replica, isPearError } from 'pear-client'
import { useRejections } from 'pear-client/react'
import { useCallback, useEffect, useSyncExternalStore } from 'react'
import { attempt } from './form.tsx'

const keys = new WeakMap<object, number>()
let count = 0

/** For its notice. With an index, the focused Dismiss would pass to the next notice. */
export function keyOf(rejection: object): number {
  if (!keys.has(rejection)) keys.set(rejection, ++count)
  return keys.get(rejection)!
}

/** The refused writes that a person must hear of. The rest are dismissed: those whose aim is met anyway, and those that `isQuiet` picks. */
export function useRefusals<T>(
  replica: Replica<T>,
  isQuiet?: (rejection: Rejection<T>) => boolean,
): Rejection<T>[] {
  const all = useRejections(replica)
  function isMoot(one: Rejection<T>): boolean {
    if (one.action === 'delete')
      return isPearError(one.error, 'InvalidSwap') && !replica.get(one.uri)
    return one.action === 'undelete' ? !!replica.get(one.uri) : !!isQuiet?.(one)
  }
  const subscribe = useCallback((listener: () => void) => replica.subscribe(listener), [replica])
  const which = useSyncExternalStore(subscribe, () => all.map(isMoot).join())
  useEffect(() => all.filter(isMoot).forEach(({ dismiss }) => attempt(dismiss())), [all, which])
  return all.filter((one) => !isMoot(one))
}
