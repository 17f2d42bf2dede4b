import { cliqueOwner, resumeSession, type Role } from 'pear-client'
import { useCliques, useRecords, useSyncState } from 'pear-client/react'
import { type JSX, useSyncExternalStore } from 'react'
import { createRoot } from 'react-dom/client'
import { type Lists, openLists } from './data.js'
import { Items } from './items.js'
import { Join, Members } from './members.js'
import { Form, Name, attempt, forgetNames, useAnswer } from './parts.js'
import { oauth, signIn } from './session.js'
import { Problems, Status } from './status.js'

function onNavigation(listener: () => void): () => void {
  addEventListener('hashchange', listener)
  return () => removeEventListener('hashchange', listener)
}

function App({ lists }: { lists: Lists }): JSX.Element {
  const hash = useSyncExternalStore(onNavigation, () => location.hash)
  const [, page, id = ''] = /^#(\w+)\/(.*)/.exec(hash) ?? []
  const list = useCliques(lists.pear)?.find(({ clique, alias }) => id === clique || id === alias)
  // The person has signed out, in this tab or another.
  if (useSyncState(lists.pear).status === 'stopped') return <Welcome />
  return (
    <>
      <header>
        <a href="#">Lists</a>
        <Status lists={lists} />
      </header>
      <main>
        <Problems lists={lists} />
        {page === 'join' ? (
          <Join lists={lists} invite={id} />
        ) : list ? (
          <div key={id}>
            <h1>{list.name}</h1>
            {list.error && <p role="alert">This list could not be made: {list.error.message}</p>}
            <Items lists={lists} list={list.clique} role={list.role as Role} />
            <Members lists={lists} list={list.clique} />
          </div>
        ) : (
          <Home lists={lists} linked={page === 'list' ? id : ''} />
        )}
      </main>
    </>
  )
}

function Home({ lists, linked }: { lists: Lists; linked: string }): JSX.Element {
  // Someone who was added to a list without an invite finds it by its link.
  useAnswer(async () => linked && lists.pear.getClique(linked), linked)
  const cliques = useCliques(lists.pear)
  const items = useRecords(lists.items)
  const create = async (form: FormData): Promise<void> => {
    location.hash = `list/${await lists.createList(String(form.get('name')), form.has('group'))}`
  }
  async function signOut(): Promise<void> {
    if (lists.pear.pending > 0 && !confirm('Unsent changes will be lost. Sign out?')) return
    await lists.signOut()
    forgetNames()
  }
  return (
    <>
      <h1>Your lists</h1>
      <ul>
        {cliques?.map(({ clique, name }) => (
          <li key={clique}>
            <a className="grow" href={`#list/${clique}`}>
              <span>
                {name}
                <small>
                  <Name did={cliqueOwner(clique)} otherwise="" />
                </small>
              </span>
            </a>
            <span className="quiet">
              {items.filter((item) => item.clique === clique && !item.value.done).length} to do
            </span>
          </li>
        ))}
      </ul>
      <Form button="Create" action={create}>
        <input name="name" aria-label="New list" placeholder="New list" required />
        <label className="wide quiet">
          <input type="checkbox" name="group" /> It can be handed over
        </label>
      </Form>
      <p className="quiet">
        <Name did={lists.pear.did} /> ·{' '}
        <button className="plain" onClick={() => attempt(signOut())}>
          Sign out
        </button>
      </p>
    </>
  )
}

function Welcome(): JSX.Element {
  return (
    <main>
      <h1>Lists</h1>
      <p>Private lists to share with the people you choose. They work offline.</p>
      <Form button="Sign in" action={(form) => signIn(String(form.get('handle')))}>
        <input
          name="handle"
          aria-label="Your handle"
          placeholder="Your handle"
          autoCapitalize="none"
          required
        />
      </Form>
    </main>
  )
}

void navigator.serviceWorker?.register('worker.js')
const session = await resumeSession(oauth).catch(() => undefined)
createRoot(document.getElementById('app')!).render(
  session ? <App lists={openLists(session)} /> : <Welcome />,
)
