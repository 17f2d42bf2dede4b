import type { Session } from 'pear-client'
import { useCliques, usePresence, useSyncState } from 'pear-client/react'
import type { JSX } from 'react'
import { createRoot } from 'react-dom/client'
import { Join, SignOut, Welcome, usePage } from '../shared/account.tsx'
import { keepFocus } from '../shared/focus.ts'
import { Form, useAnswer } from '../shared/form.tsx'
import { Members } from '../shared/members.tsx'
import { useName } from '../shared/names.tsx'
import { Reword, WithRewording } from '../shared/reword.tsx'
import { start } from '../shared/session.ts'
import { Notices, Status } from '../shared/status.tsx'
import '../shared/style.css'
import { explain, textIn } from '../shared/words.ts'
import { Chat } from './chat.tsx'
import { type Trips, openTrips } from './data.ts'
import { Expenses } from './expenses.tsx'
import { Itinerary } from './itinerary.tsx'
import { Notes, useNotesOnDevice } from './notes.tsx'
import { useRefused } from './refused.tsx'
import { SCOPE } from './schema.ts'
import './style.css'
import { type TripProps, hueOf, usePeople, useUnread } from './trip.ts'

const PAGES: Record<string, [title: string, Page: (props: TripProps) => JSX.Element]> = {
  plan: ['Plan', Itinerary],
  costs: ['Costs', Expenses],
  chat: ['Chat', Chat],
  notes: ['Notes', Notes],
  people: [
    'People',
    ({ trips, trip }) => <Members app={trips} id={trip.clique} noun="trip" isGroup />,
  ],
}

function App({ trips, session }: { trips: Trips; session: Session }): JSX.Element {
  const { pear } = trips
  const [page, id] = usePage()
  const trip = useCliques(pear)?.find(({ clique }) => clique === id)
  const { status, unreachable } = useSyncState(trips.messages)
  const refused = useRefused(trips)
  // The person has signed out, in this tab or another.
  if (status === 'stopped') return <SignedOut />
  return (
    <WithRewording>
      <header>
        <a href="#">Trips</a>
        <Status pear={pear} unreachable={unreachable} refused={refused.length} />
        <Notices pear={pear}>{refused}</Notices>
      </header>
      {trip ? (
        <Trip
          key={id}
          trips={trips}
          trip={trip}
          page={Object.hasOwn(PAGES, page) ? page : 'plan'}
        />
      ) : page === 'join' ? (
        <main>
          <Join pear={pear} invite={id} page="plan" />
        </main>
      ) : (
        <main>
          <Home trips={trips} linked={id} />
          <SignOut pear={pear} session={session} hasRefused={() => refused.length > 0} />
        </main>
      )}
    </WithRewording>
  )
}

function Trip({ page, ...props }: TripProps & { page: string }): JSX.Element {
  const { trips, trip } = props
  const { clique, name = '' } = trip
  const [, Page] = PAGES[page]!
  usePeople(props)
  useNotesOnDevice(props)
  const here = new Set(usePresence(trips.pear, clique, {}).map(({ did }) => did))
  here.delete(trips.pear.did)
  const rename = (to: string): Promise<void> => trips.pear.updateClique(clique, { name: to })
  return (
    <div className="trip">
      <div className="title">
        <h1>{name}</h1>
        {trip.role === 'manager' && (
          <Reword label="Rename this trip" read={() => name} most={100} save={rename} />
        )}
        <div className="here" role="group" aria-label="Here now">
          {[...here].map((did) => (
            <Face key={did} did={did} />
          ))}
        </div>
      </div>
      <nav aria-label="Pages">
        {Object.entries(PAGES).map(([key, [title]]) => (
          <a key={key} href={`#${key}/${clique}`} aria-current={key === page && 'page'}>
            {title} {key === 'chat' && <Unread {...props} />}
          </a>
        ))}
      </nav>
      <main className={page}>
        {trip.error && <p role="alert">This trip could not be made. {explain(trip.error)}</p>}
        <Page {...props} />
      </main>
    </div>
  )
}

function Face({ did }: { did: string }): JSX.Element {
  const name = useName(did)
  return (
    <span
      className="face"
      role="img"
      aria-label={name}
      title={`${name} is here`}
      style={{ background: `hsl(${hueOf(did)} 55% 32%)` }}
    >
      {name[0]}
    </span>
  )
}

function Unread(props: TripProps): JSX.Element | false {
  const count = useUnread(props)
  return (
    count > 0 && (
      <span className="badge" role="img" aria-label={`${count} unread`}>
        {count > 99 ? '99+' : count}
      </span>
    )
  )
}

function Home({ trips, linked }: { trips: Trips; linked: string }): JSX.Element {
  // Someone who was added to a trip without an invite finds it by its link.
  useAnswer(async () => linked.startsWith('clique:') && trips.pear.getClique(linked), linked)
  const cliques = useCliques(trips.pear)
  const create = async (form: FormData): Promise<void> => {
    location.hash = `plan/${await trips.start(textIn(form, 'name', 100))}`
  }
  return (
    <>
      <h1>Your trips</h1>
      <ul aria-label="Trips">
        {cliques?.map((trip) => (
          <TripRow key={trip.clique} trips={trips} trip={trip} />
        ))}
      </ul>
      {cliques?.length === 0 && <p className="quiet">Start one, or open a friend’s invite link.</p>}
      <Form button="Start" action={create}>
        <input name="name" aria-label="New trip" placeholder="Where to?" autoComplete="off" />
      </Form>
    </>
  )
}

function TripRow({ trips, trip }: TripProps): JSX.Element {
  const count = usePeople({ trips, trip }).length || (trip.memberCount ?? 1)
  return (
    <li>
      <a className="grow" href={`#plan/${trip.clique}`}>
        <span>
          {trip.name}
          <small>{count > 1 ? `${count} people` : 'Only you'}</small>
        </span>
      </a>
      <Unread trips={trips} trip={trip} />
    </li>
  )
}

function SignedOut({ problem }: { problem?: string }): JSX.Element {
  return (
    <Welcome title="Trips" problem={problem}>
      Plan a trip with friends: the route, the costs, the talk and the notes. It works offline, and
      nothing is public.
    </Welcome>
  )
}

const { session, problem } = await start(SCOPE)
const root = document.getElementById('root')!
keepFocus(root)
createRoot(root).render(
  session ? <App trips={openTrips(session)} session={session} /> : <SignedOut problem={problem} />,
)
