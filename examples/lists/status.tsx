import { PearError, type SyncState } from 'pear-client'
import { useRejections, useSyncState } from 'pear-client/react'
import type { JSX } from 'react'
import type { Lists } from './data.js'
import { Form, attempt } from './parts.js'
import { signIn } from './session.js'

// Signing in again would not help with these.
const NO_HOME = ['HomesOff', 'PdsNotAdmitted', 'HomeLimitExceeded', 'RefusedByHost']

function describe({ status, pending, error, retryAt }: SyncState, unreachable: string[]): string {
  if (status === 'error') return 'Needs attention'
  if (error instanceof PearError && error.error === 'RateLimitExceeded' && retryAt)
    return `Paused until ${new Date(retryAt).toLocaleTimeString()}`
  if (status === 'offline') return 'Offline'
  if (unreachable.length > 0) return 'A host is away'
  return status === 'live' && pending === 0 ? 'Synced' : 'Syncing'
}

export function Status({ lists }: { lists: Lists }): JSX.Element {
  const state = useSyncState(lists.pear)
  const text = describe(state, useSyncState(lists.items).unreachable)
  return (
    <span role="status" className={text === 'Synced' ? 'good' : ''}>
      {text}
      {state.pending > 0 && ` · ${state.pending} unsent`}
    </span>
  )
}

/** What the person must know of: a session that has ended, storage that fails, and changes that the host refused. */
export function Problems({ lists }: { lists: Lists }): JSX.Element {
  const { status, error } = useSyncState(lists.pear)
  const refused = useRejections(lists.items)
  return (
    <>
      {status === 'error' &&
        (error instanceof PearError && NO_HOME.includes(error.error) ? (
          <p role="alert">{error.message}. Your changes stay on this device.</p>
        ) : error instanceof PearError ? (
          <Form button="Sign in again" action={() => signIn(lists.pear.did)}>
            <p role="alert">{error.message}</p>
          </Form>
        ) : (
          <p role="alert">This device cannot keep changes: {String(error)}</p>
        ))}
      {refused.map((one, index) => (
        <p role="alert" key={index}>
          {one.value ? `“${one.value.text}” was not saved` : 'An item could not be removed'}:{' '}
          {one.error.message}.{' '}
          <button className="plain" onClick={() => attempt(one.dismiss())}>
            Dismiss
          </button>
        </p>
      ))}
    </>
  )
}
