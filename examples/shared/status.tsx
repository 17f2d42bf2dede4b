// What the person must know of: the connection, changes that were refused, and groups that they have lost.
import {
  type Clique,
  type LocalFirstClient,
  PearError,
  type SyncState,
  cliqueOwner,
  isPearError,
} from 'pear-client'
import { useCliques, useSyncState } from 'pear-client/react'
import { type JSX, type ReactNode, useEffect, useState } from 'react'
import { attempt } from './form.tsx'
import { keepName, nameOf } from './names.tsx'
import { signIn } from './session.ts'
import { explain, needsSignIn } from './words.ts'

/** All that this page has shown, so that it can tell when one is gone. */
const seen = new Map<string, Clique>()
const givenUp = new Set<string>()

function note(one: Clique): void {
  seen.set(one.clique, one)
  for (const id of [one.clique, one.alias]) if (id && one.name) keepName(id, one.name)
}

/** Where a refused change was, in words. */
export function placeOf(clique?: string): string {
  const name = nameOf(clique, '')
  return name && ` in “${name}”`
}

/** Leaves or deletes it, with no notice that it is gone. */
export async function giveUp(clique: string, work: () => Promise<unknown>): Promise<void> {
  givenUp.add(clique)
  await work().catch((error) => {
    givenUp.delete(clique)
    throw error
  })
  location.hash = ''
}

function describe(
  { status, pending, error, retryAt }: SyncState,
  unreachable: string[],
  isForDeleted: boolean,
): string {
  if (status === 'error') return 'Needs attention'
  if (isPearError(error, 'RateLimitExceeded') && retryAt)
    return `Paused until ${new Date(retryAt).toLocaleTimeString()}`
  if (status === 'offline') return 'Offline'
  if (isForDeleted) return 'A group was deleted'
  if (unreachable.length > 0) return 'A server is away'
  return status === 'live' && pending === 0 ? 'Synced' : 'Syncing'
}

export function Status(props: {
  pear: LocalFirstClient
  unreachable: string[]
  refused: number
}): JSX.Element {
  const state = useSyncState(props.pear)
  const owners = useCliques(props.pear)?.map(({ clique }) => cliqueOwner(clique))
  // An outage leaves a clique on the list. Writes to a deleted one wait, in case it is restored.
  const isGone = (did: string): boolean => !!owners && ![...owners, props.pear.did].includes(did)
  const isForDeleted =
    state.pending > 0 && props.unreachable.length > 0 && props.unreachable.every(isGone)
  const connection = describe(state, props.unreachable, isForDeleted)
  const text =
    connection === 'Synced' && props.refused > 0 ? `${props.refused} not saved` : connection
  return (
    <span role="status" className={text === 'Synced' ? 'good' : ''}>
      {text}
      {state.pending > 0 && ` · ${state.pending} unsent`}
    </span>
  )
}

/** Each action is a button's label, and what it does. A double click's second half is ignored, since it lands on the next notice. */
export function Notice(props: {
  actions: Record<string, (() => Promise<unknown>) | undefined>
  children: ReactNode
}): JSX.Element {
  return (
    <div role="alert">
      <span>{props.children}</span>
      {Object.entries(props.actions).map(
        ([label, act]) =>
          act && (
            <button
              key={label}
              className="plain"
              onClick={({ detail }) => detail < 2 && attempt(act())}
            >
              {label}
            </button>
          ),
      )}
    </div>
  )
}

/** They stay in sight, however far the page is scrolled. */
export function Notices({
  pear,
  children,
}: {
  pear: LocalFirstClient
  children: ReactNode
}): JSX.Element {
  const { status, error } = useSyncState(pear)
  const cliques = useCliques(pear)
  const [dismissed, setDismissed] = useState<string[]>([])
  useEffect(() => cliques?.forEach(note), [cliques])
  const ids = cliques?.flatMap(({ clique, alias }) => [clique, alias])
  const lost = [...seen.values()].filter(
    ({ clique }) => ids && ![...ids, ...givenUp, ...dismissed].includes(clique),
  )
  return (
    <div className="notices">
      {status === 'error' && (
        <Notice
          actions={{ 'Sign in again': needsSignIn(error) ? () => signIn(pear.did) : undefined }}
        >
          {error instanceof PearError
            ? `${explain(error)} Your changes stay on this device.`
            : 'This device cannot keep changes. Free some space, and stay online until all is synced.'}
        </Notice>
      )}
      {lost.map(({ clique, name }) => (
        <Notice
          key={clique}
          actions={{ Dismiss: async () => setDismissed([...dismissed, clique]) }}
        >
          You are no longer in “{name}”. You were removed, or it was deleted.
        </Notice>
      ))}
      {children}
    </div>
  )
}
