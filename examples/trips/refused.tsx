import { type Replica, isPearError, splitRecordUri } from 'pear-client'
import { type JSX, useCallback, useSyncExternalStore } from 'react'
import * as Y from 'yjs'
import { keyOf, useRefusals } from '../shared/refusals.ts'
import { Notice, placeOf } from '../shared/status.tsx'
import { explain } from '../shared/words.ts'
import type { Trips } from './data.ts'
import { titleOf as expenseTitle } from './expenses.tsx'
import { useRescued } from './rescued.tsx'

/** A notice for each change that a host has refused or lost. */
export function useRefused(trips: Trips): JSX.Element[] {
  return [
    ...useRefusedIn(trips.expenses, expenseTitle),
    ...useRefusedIn(trips.messages, (value) => `“${value.text}”`),
    ...useRefusedIn(trips.stops, (value) => `“${value.title}”`),
    ...useRefusedIn(trips.notes, (value) => `“${value.title}”`),
    ...useRefusedTyping(trips),
    ...useRescued(trips),
  ]
}

function useRefusedIn<T>(replica: Replica<T>, titleOf: (value: T) => string): JSX.Element[] {
  // The chat's line about an expense is refused with it, and one notice does for both.
  const refusals = useRefusals(replica, ({ value }) => !!(value as { isByApp?: boolean })?.isByApp)
  return refusals.map((refusal) => {
    const { uri, action, clique, value, patch, error, dismiss } = refusal
    const record = replica.get(uri)
    const shown = (value as T | undefined) ?? record?.value
    async function keep(): Promise<void> {
      await (patch ? replica.patch(uri, patch) : replica.put(uri, value!))
      await dismiss()
    }
    async function createAgain(): Promise<void> {
      await replica.create(value!, { clique, rkey: splitRecordUri(uri)!.rkey })
      await dismiss()
    }
    const isTaken = isPearError(error, 'RecordAlreadyExists')
    const canRetry = action === 'create' && !isTaken
    const canKeep = record && value && isPearError(error, 'InvalidSwap')
    return (
      <Notice
        key={keyOf(refusal)}
        actions={{
          'Keep mine': canKeep ? keep : undefined,
          'Try again': canRetry ? createAgain : undefined,
          Dismiss: dismiss,
        }}
      >
        {shown ? titleOf(shown) : 'A change'} was not {value || patch ? 'saved' : 'removed'}
        {placeOf(clique)}.{' '}
        {isTaken && record ? `Someone has already noted ${titleOf(record.value)}.` : explain(error)}
      </Notice>
    )
  })
}

function useRefusedTyping({ notes }: Trips): JSX.Element[] {
  const subscribe = useCallback((listener: () => void) => notes.subscribe(listener), [notes])
  useSyncExternalStore(subscribe, () => notes.refusedEdits.map(({ uri }) => uri).join())
  return notes.refusedEdits.map(({ uri, error, updates, discard }) => (
    <Notice key={uri} actions={{ 'Discard my typing': discard }}>
      {notes.get(uri)
        ? `What you typed in “${notes.get(uri)!.value.title}” was not saved. ${explain(error)}`
        : 'What you typed was not saved. Its note is gone.'}
      <textarea readOnly aria-label="What you typed" value={typedIn(updates())} />
    </Notice>
  ))
}

function typedIn(updates: Uint8Array[]): string {
  const { structs } = Y.decodeUpdate(Y.mergeUpdates(updates))
  return structs
    .map((one) =>
      one instanceof Y.Item && one.content instanceof Y.ContentString ? one.content.str : '',
    )
    .join('')
}
