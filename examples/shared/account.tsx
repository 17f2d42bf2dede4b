// Signing in and out, and joining by an invite.
import { type LocalFirstClient, ROLES, type Role, type Session } from 'pear-client'
import { useCliques } from 'pear-client/react'
import { type JSX, type ReactNode, useSyncExternalStore } from 'react'
import { Form, attempt, useAnswer } from './form.tsx'
import { Name, forgetNames, learnName } from './names.tsx'
import { signIn } from './session.ts'
import { ROLE_NAMES, explain, textIn } from './words.ts'

function onNavigation(listener: () => void): () => void {
  addEventListener('hashchange', listener)
  return () => removeEventListener('hashchange', listener)
}

/** The page is in the fragment, which no server sees: `#page/rest`. */
export function usePage(): [page: string, rest: string] {
  const hash = useSyncExternalStore(onNavigation, () => location.hash)
  const [, page = '', rest = ''] = /^#(\w+)\/(.*)/.exec(hash) ?? []
  return [page, rest]
}

export function Welcome(props: {
  title: string
  problem?: string
  children: ReactNode
}): JSX.Element {
  const [page] = usePage()
  return (
    <main className="welcome">
      <h1>{props.title}</h1>
      <p>{props.children}</p>
      {page === 'join' && <p className="card">You have an invite. Sign in to open it.</p>}
      {props.problem && <p role="alert">{props.problem}</p>}
      <Form button="Sign in" action={async (form) => signIn(textIn(form, 'handle'))}>
        <input
          name="handle"
          aria-label="Your handle"
          placeholder="Your handle"
          autoCapitalize="none"
          spellCheck={false}
        />
      </Form>
    </main>
  )
}

/** `hasRefused` says whether the device holds text that no host has taken. */
export function SignOut(props: {
  pear: LocalFirstClient
  session: Session
  hasRefused(): boolean
}): JSX.Element {
  const { pear, session } = props
  async function signOut(): Promise<void> {
    if (
      (pear.pending > 0 || props.hasRefused()) &&
      !confirm('Unsent changes will be lost. Sign out?')
    )
      return
    await pear.clear().finally(() => {
      forgetNames()
      return session.signOut()
    })
  }
  learnName(pear.did)
  return (
    <p className="quiet account">
      <Name did={pear.did} otherwise="" />
      <button className="plain" onClick={() => attempt(signOut())}>
        Sign out
      </button>
    </p>
  )
}

/** `page` is where a member goes next. */
export function Join({
  pear,
  invite,
  page,
}: {
  pear: LocalFirstClient
  invite: string
  page: string
}): JSX.Element {
  const { value: offer, error } = useAnswer(() => pear.describeInvite(invite), invite)
  const mine = useCliques(pear)?.find(({ clique }) => clique === offer?.clique)
  if (error) return <p role="alert">{explain(error)}</p>
  if (!offer) return <p>Opening the invite…</p>
  const join = async (): Promise<void> =>
    location.replace(`#${page}/${(await pear.acceptInvite(invite)).clique}`)
  return (
    <>
      <h1>{offer.name}</h1>
      {mine && ROLES.indexOf(mine.role as Role) >= ROLES.indexOf(offer.role as Role) ? (
        <p>
          You are in it already. <a href={`#${page}/${mine.clique}`}>Open it</a>
        </p>
      ) : (
        <>
          <p>
            You are invited. Your role will be: <strong>{ROLE_NAMES[offer.role as Role]}</strong>
          </p>
          <Form button="Join" action={join} />
        </>
      )}
    </>
  )
}
