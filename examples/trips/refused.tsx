import { type Replica, isPearError } from 'pear-client'
import { useRejections } from 'pear-client/react'
import { type JSX, useCallback, useSyncExternalStore } from 'react'
import { Notice, nameOfClique } from '../shared/status.tsx'
import { explain } from '../shared/words.ts'
import type { Trips } from './data.ts'

/** A notice for each change that a host has refused. */
export function useRefused(trips: Trips): JSX.Element[] {
  return [
    ...useRefusedIn(trips.expenses, (value) => value.title),
    ...useRefusedIn(trips.messages, (value) => value.text),
    ...useRefusedIn(trips.stops, (value) => value.title),
    ...useRefusedIn(trips.notes, (value) => value.title),
    ...useRefusedTyping(trips),
  ]
}

function placeOf(clique?: string): string {
  return nameOfClique(clique) ? `in “${nameOfClique(clique)}”` : 'in one of your trips'
}

function useRefusedIn<T>(replica: Replica<T>, titleOf: (value: T) => string): JSX.Element[] {
  return useRejections(replica).map(({ uri, clique, value, patch, error, dismiss }, index) => {
    const record = replica.get(uri)
    const shown = (value as T | undefined) ?? record?.value
    async function keep(): Promise<void> {
      await (patch ? replica.patch(uri, patch) : replica.put(uri, value!))
      await dismiss()
    }
    const canKeep = record && isPearError(error, 'InvalidSwap')
    return (
      <Notice
        key={`${uri} ${index}`}
        actions={{ 'Keep mine': canKeep ? keep : undefined, Dismiss: dismiss }}
      >
        {shown ? `“${titleOf(shown)}”` : 'A change'} was not {value || patch ? 'saved' : 'removed'}{' '}
        {placeOf(clique ?? record?.clique)}. {explain(error)}
      </Notice>
    )
  })
}

function useRefusedTyping({ notes }: Trips): JSX.Element[] {
  const subscribe = useCallback((listener: () => void) => notes.subscribe(listener), [notes])
  useSyncExternalStore(subscribe, () => notes.refusedEdits.map(({ uri }) => uri).join())
  return notes.refusedEdits.map(({ uri, error, discard }) => (
    <Notice key={uri} actions={{ 'Discard my typing': discard }}>
      What you typed in “{notes.get(uri)?.value.title ?? 'a note'}” was not saved. {explain(error)}
    </Notice>
  ))
}
