import type { Rejection } from 'pear-client'
import { useSyncState } from 'pear-client/react'
import { type JSX, useEffect, useState } from 'react'
import type { ItemRecord, Lists } from './data.js'
import { Form } from './parts.js'
import { signIn } from './session.js'

export function Status({ lists }: { lists: Lists }): JSX.Element {
  const { status, pending, unreachable } = useSyncState(lists.items)
  const state =
    status === 'offline' || status === 'error'
      ? 'Offline'
      : unreachable.length > 0
        ? 'A host is away'
        : status === 'live' && pending === 0
          ? 'Synced'
          : 'Syncing'
  return (
    <span role="status" className={state === 'Synced' ? 'good' : ''}>
      {state}
      {pending > 0 && ` · ${pending} unsent`}
    </span>
  )
}

/** What the person must know of: a session that has ended, and changes that the host refused. */
export function Problems({ lists }: { lists: Lists }): JSX.Element {
  const { status, error } = useSyncState(lists.items)
  const [refused, setRefused] = useState<Rejection<ItemRecord['value']>[]>([])
  useEffect(() => lists.items.onRejected((one) => setRefused((all) => [...all, one])), [lists])
  return (
    <>
      {status === 'error' && (
        <Form button="Sign in again" action={() => signIn(lists.pear.did)}>
          <p role="alert">{(error as Error).message}</p>
        </Form>
      )}
      {refused.map((one, index) => (
        <p role="alert" key={index}>
          {one.value ? `“${one.value.text}” was not saved` : 'An item could not be removed'}:{' '}
          {one.error.message}.{' '}
          <button
            className="plain"
            onClick={() => setRefused(refused.filter((other) => other !== one))}
          >
            Dismiss
          </button>
        </p>
      ))}
    </>
  )
}
