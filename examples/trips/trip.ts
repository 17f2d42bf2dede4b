import type { Clique, ReplicaRecord } from 'pear-client'
import { useClique } from 'pear-client/react'
import { useCallback, useSyncExternalStore } from 'react'
import { learnName } from '../shared/names.tsx'
import type { Trips } from './data.ts'

/** What each of a trip's pages is given. */
export type TripProps = { trips: Trips; trip: Clique }

export function mayAdd({ trip }: TripProps): boolean {
  return trip.role !== 'reader'
}

/** For showing a button. The host decides. With no record: whether the user may change anyone's. */
export function mayChange({ trips, trip }: TripProps, record?: ReplicaRecord<unknown>): boolean {
  if (trip.role === 'contributor') return record?.createdBy === trips.pear.did
  return trip.role !== 'reader'
}

/** Whatever shows a trip calls this, so that the device has its people and their names when it is offline. */
export function usePeople({ trips, trip }: TripProps): string[] {
  const people = useClique(trips.pear, trip.clique)?.members.map(({ did }) => did) ?? []
  for (const did of people) learnName(did)
  return people
}

export function useUnread({ trips, trip }: TripProps): number {
  const subscribe = useCallback(
    (listener: () => void) => {
      const stops = [trips.messages.subscribe(listener), trips.bookmarks.subscribe(listener)]
      return () => stops.forEach((stop) => stop())
    },
    [trips],
  )
  return useSyncExternalStore(subscribe, () => trips.unreadIn(trip.clique).length)
}

/** The same for a person on every device. */
export function hueOf(did: string): number {
  return [...did].reduce((hue, letter) => (hue * 31 + letter.charCodeAt(0)) % 360, 0)
}
