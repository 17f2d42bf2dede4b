import './console.css'
import type { OAuthSession } from '@atproto/oauth-client-browser'
import { type JSX, render } from 'preact'
import { useEffect, useMemo, useRef, useState } from 'preact/hooks'
import { ActionButton } from './actions.js'
import { href } from './address.js'
import { connect } from './connect.js'
import { Loaded, useLoad } from './loading.js'
import { Handle } from './names.js'
import { WelcomePage } from './pages/welcome.js'
import { route } from './pages/routes.js'
import { restoreSession, signOut } from './session.js'
import { type Account, type User, UserContext, homeName, newCache, useUser } from './user.js'

function Tabs({ current }: { current: string }): JSX.Element {
  const { home, homes, hasPear, link } = useUser()
  const hasData = hasPear || !!home
  const tabs: [path: string, label: string, isShown: boolean][] = [
    ['', home ? 'Data' : 'Your data', hasData],
    ['people', 'People', hasData],
    ['cliques', 'Cliques', hasData],
    ['log', 'Log', hasData],
    ['shared', 'Shared', hasPear && !home],
    ['home', 'This home', !!home],
    ['homes', 'Homes', !home && (!hasPear || homes.length > 0)],
  ]
  return (
    <nav aria-label="Sections">
      {tabs.map(
        ([path, label, isShown]) =>
          isShown && (
            <a key={path} href={link(path)} aria-current={path === current ? 'page' : undefined}>
              {label}
            </a>
          ),
      )}
    </nav>
  )
}

interface ConsoleProps {
  account: Account
  reloadHomes(): void
  leave(): Promise<void>
}

function Console({ account, reloadHomes, leave }: ConsoleProps): JSX.Element {
  // A count, since a page can change its own address without an event.
  const [visit, setVisit] = useState(0)
  const main = useRef<HTMLElement>(null)
  useEffect(() => {
    const onVisit = (): void => setVisit((n) => n + 1)
    addEventListener('hashchange', onVisit)
    return () => removeEventListener('hashchange', onVisit)
  }, [])
  // As after a real page load, the keyboard starts at the new content.
  useEffect(() => main.current?.focus({ preventScroll: true }), [visit])
  const { home, tab, page } = useMemo(() => route(location.hash, account), [visit, account])
  const user = useMemo(
    (): User => ({
      ...account,
      home,
      repo: home?.did,
      owner: home?.did ?? account.did,
      link: (...parts) => href(...(home ? ['in', home.did] : []), ...parts),
      reloadHomes,
      once: newCache(),
    }),
    [visit, account],
  )
  return (
    <UserContext.Provider value={user}>
      <header>
        <div>
          <span class="brand">Pear</span>
          <Tabs current={tab} />
          <div class="account">
            <span class="quiet">
              <Handle did={user.did} />
            </span>
            <ActionButton action={leave}>Sign out</ActionButton>
          </div>
        </div>
      </header>
      <main key={`${visit} ${user.owner}`} ref={main} tabIndex={-1}>
        {home && (
          <p class="notice place">
            <span class="grow">
              Managing{' '}
              <strong>
                <bdi>{homeName(home)}</bdi>
              </strong>
            </span>
            <a href={href('homes')}>Switch</a>
          </p>
        )}
        {page}
      </main>
    </UserContext.Provider>
  )
}

function SignedIn({ session }: { session: OAuthSession }): JSX.Element {
  const pear = useMemo(() => connect(session), [session])
  const account = useLoad(async (): Promise<Account> => {
    const hasPear = await pear.hasPear()
    // An account's own pages need no homes. The page of homes asks again, and shows the failure.
    const homes = await pear.listHomes().catch((error) => (hasPear ? [] : Promise.reject(error)))
    return { did: session.did, pear, hasPear, homes }
  }, [pear])
  const leave = (): Promise<void> => signOut(session)
  if (account.value)
    return <Console account={account.value} reloadHomes={account.reload} leave={leave} />
  return (
    <main class="welcome">
      <Loaded of={account}>{() => null}</Loaded>
      {account.error && (
        <div class="buttons">
          <ActionButton action={leave}>Sign out</ActionButton>
        </div>
      )}
    </main>
  )
}

function App(): JSX.Element {
  const { value: session, error } = useLoad(async () => (await restoreSession()) ?? null, [])
  if (session) return <SignedIn session={session} />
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
