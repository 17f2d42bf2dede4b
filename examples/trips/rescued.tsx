// What notes showed before their host lost a part of them. It lasts until the page closes.
import type { PearProvider } from 'pear-client/yjs'
import { type JSX, useSyncExternalStore } from 'react'
import { Notice } from '../shared/status.tsx'
import type { Trips } from './data.ts'

let rescued: { uri: string; text: string }[] = []
const listeners = new Set<() => void>()

function keep(all: typeof rescued): void {
  rescued = all
  for (const listener of listeners) listener()
}

function subscribe(listener: () => void): () => void {
  listeners.add(listener)
  return () => listeners.delete(listener)
}

export function rescueOnReset(provider: PearProvider): void {
  provider.on('reset', ({ isDiscard }) => {
    const [uri, text] = [provider.uri, provider.doc.getText().toString()]
    const isKnown = rescued.some((one) => one.uri === uri && one.text === text)
    if (text && !isDiscard && !isKnown) keep([...rescued, { uri, text }])
  })
}

/** A notice for each. */
export function useRescued({ notes }: Trips): JSX.Element[] {
  return useSyncExternalStore(subscribe, () => rescued).map((one) => (
    <Notice
      key={one.uri + one.text}
      actions={{ Dismiss: async () => keep(rescued.filter((other) => other !== one)) }}
    >
      “{notes.get(one.uri)?.value.title ?? 'A note'}” has gone back to an earlier state. Copy what
      is missing before you close the app.
      <textarea readOnly aria-label="What you last saw" value={one.text} />
    </Notice>
  ))
}
