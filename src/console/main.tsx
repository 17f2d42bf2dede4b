import './console.css'
import type { OAuthSession } from '@atproto/oauth-client-browser'
import { PearClient } from 'pear-pds/client'
import { type JSX, render } from 'preact'
import { useEffect, useMemo, useRef, useState } from 'preact/hooks'
import { ActionButton } from './actions.js'
import { useLoad } from './loading.js'
import { Handle } from './names.js'
import { ActivityPage } from './pages/activity.js'
import { CliquePage } from './pages/clique.js'
import { CliquesPage, JoinPage } from './pages/cliques.js'
import { DataPage } from './pages/data.js'
import { CollectionPage, RecordPage } from './pages/records.js'
import { SharedPage } from './pages/shared.js'
import { WelcomePage } from './pages/welcome.js'
import { UserContext, restoreSession } from './session.js'

const TABS = { '': 'Your data', shared: 'Shared', cliques: 'Cliques', log: 'Access log' }

function route(hash: string, did: string): { tab: keyof typeof TABS; page: JSX.Element } {
  const parts = hash.split('/').slice(1)
  // Unlike decodeURIComponent, this does not throw on a mistyped address.
  const [name, id, collection, rkey] = parts.map(
    (part) => new URLSearchParams(`part=${part}`).get('part') ?? '',
  )
  if (name === 'shared') return { tab: name, page: <SharedPage /> }
  if (name === 'log') return { tab: name, page: <ActivityPage /> }
  if (name === 'cliques') return { tab: name, page: <CliquesPage /> }
  if (name === 'join' && id) return { tab: 'cliques', page: <JoinPage invite={id} /> }
  if (name === 'clique' && id) return { tab: 'cliques', page: <CliquePage clique={id} /> }
  if (name !== 'records' || !id || !collection) return { tab: '', page: <DataPage /> }
  const key = { owner: id, collection }
  return {
    tab: id === did ? '' : 'shared',
    page: rkey ? <RecordPage {...key} rkey={rkey} /> : <CollectionPage {...key} />,
  }
}

function Console({ session }: { session: OAuthSession }): JSX.Element {
  const user = useMemo(() => ({ did: session.did, pear: new PearClient(session) }), [session])
  const [hash, setHash] = useState(location.hash)
  const main = useRef<HTMLElement>(null)
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), [])
  // As after a real page load, the keyboard starts at the new content.
  useEffect(() => main.current?.focus({ preventScroll: true }), [hash])
  const { tab, page } = route(hash, user.did)
  return (
    <UserContext.Provider value={user}>
      <header>
        <div>
          <span class="brand">Pear</span>
          <nav aria-label="Sections">
            {Object.entries(TABS).map(([path, label]) => (
              <a key={path} href={`#/${path}`} aria-current={path === tab ? 'page' : undefined}>
                {label}
              </a>
            ))}
          </nav>
          <div class="account">
            <span class="quiet">
              <Handle did={user.did} />
            </span>
            <ActionButton
              action={() => session.signOut().finally(() => location.replace('/pear/'))}
            >
              Sign out
            </ActionButton>
          </div>
        </div>
      </header>
      <main key={hash} ref={main} tabIndex={-1}>
        {page}
      </main>
    </UserContext.Provider>
  )
}

function App(): JSX.Element {
  const { value: session, error } = useLoad(async () => (await restoreSession()) ?? null, [])
  if (session) return <Console session={session} />
  if (session === undefined && !error)
    return (
      <main class="welcome">
        <p class="quiet" role="status">
          Loading…
        </p>
      </main>
    )
  return <WelcomePage error={error} />
}

render(<App />, document.getElementById('app')!)
