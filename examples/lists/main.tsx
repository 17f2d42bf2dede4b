import { type Clique, type Role, type Session, cliqueOwner } from 'pear-client'
import { useClique, useCliques, useRecords, useSyncState } from 'pear-client/react'
import type { JSX } from 'react'
import { createRoot } from 'react-dom/client'
import { Join, SignOut, Welcome, usePage } from '../shared/account.tsx'
import { keepFocus } from '../shared/focus.ts'
import { Form, useAnswer } from '../shared/form.tsx'
import { Members } from '../shared/members.tsx'
import { Name } from '../shared/names.tsx'
import { keyOf, useRefusals } from '../shared/refusals.ts'
import { Reword, WithRewording } from '../shared/reword.tsx'
import { start } from '../shared/session.ts'
import { Notices, Status } from '../shared/status.tsx'
import '../shared/style.css'
import { explain, textIn } from '../shared/words.ts'
import { type Lists, openLists } from './data.ts'
import { Items } from './items.tsx'
import { Refused } from './refused.tsx'
import { SCOPE } from './schema.ts'

function App({ lists, session }: { lists: Lists; session: Session }): JSX.Element {
  const { pear, items } = lists
  const [page, id] = usePage()
  const list = useCliques(pear)?.find(({ clique, alias }) => id === clique || id === alias)
  const { status, unreachable } = useSyncState(items)
  const refused = useRefusals(items)
  // The person has signed out, in this tab or another.
  if (status === 'stopped') return <SignedOut />
  return (
    <WithRewording>
      <header>
        <a href="#">Lists</a>
        <Status pear={pear} unreachable={unreachable} refused={refused.length} />
        <Notices pear={pear}>
          {refused.map((one) => (
            <Refused key={keyOf(one)} lists={lists} write={one} />
          ))}
        </Notices>
      </header>
      <main>
        {page === 'join' ? (
          <Join pear={pear} invite={id} page="list" />
        ) : list ? (
          <List key={id} lists={lists} list={list} />
        ) : (
          <>
            <Home lists={lists} linked={page === 'list' ? id : ''} />
            <SignOut pear={pear} session={session} hasRefused={() => refused.length > 0} />
          </>
        )}
      </main>
    </WithRewording>
  )
}

function List({ lists, list }: { lists: Lists; list: Clique }): JSX.Element {
  const { clique: id, name = '', role, error } = list
  const isOwner = !!useClique(lists.pear, id)?.isOwner && !list.pending
  const isGroup = useAnswer(async () => isOwner && lists.isGroup(id), `${isOwner}`).value
  useAnswer(async () => isOwner && lists.allowUndo(id), `${isOwner}`)
  const rename = (to: string): Promise<void> => lists.pear.updateClique(id, { name: to })
  return (
    <>
      <div className="title">
        <h1>{name}</h1>
        {role === 'manager' && (
          <Reword label="Rename this list" read={() => name} most={100} save={rename} />
        )}
      </div>
      {error && <p role="alert">This list could not be made. {explain(error)}</p>}
      <Items lists={lists} list={id} role={role as Role} />
      <Members app={lists} id={id} noun="list" isGroup={isGroup} />
    </>
  )
}

function Home({ lists, linked }: { lists: Lists; linked: string }): JSX.Element {
  // Someone who was added to a list without an invite finds it by its link.
  useAnswer(async () => linked && lists.pear.getClique(linked), linked)
  const cliques = useCliques(lists.pear)
  const items = useRecords(lists.items, { where: { done: false } })
  const create = async (form: FormData): Promise<void> => {
    location.hash = `list/${await lists.createList(textIn(form, 'name', 100), form.has('group'))}`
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
              {items.filter((item) => item.clique === clique).length} to do
            </span>
          </li>
        ))}
      </ul>
      <Form button="Create" action={create}>
        <input name="name" aria-label="New list" placeholder="New list" autoComplete="off" />
        <label className="wide quiet">
          <input type="checkbox" name="group" /> It can be handed over
        </label>
      </Form>
    </>
  )
}

function SignedOut({ problem }: { problem?: string }): JSX.Element {
  return (
    <Welcome title="Lists" problem={problem}>
      Private lists to share with the people you choose. They work offline.
    </Welcome>
  )
}

const { session, problem } = await start(SCOPE)
const root = document.getElementById('root')!
keepFocus(root)
createRoot(root).render(
  session ? <App lists={openLists(session)} session={session} /> : <SignedOut problem={problem} />,
)
