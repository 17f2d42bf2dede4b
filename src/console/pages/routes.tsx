import type { Home } from 'pear-pds/client'
import type { JSX } from 'preact'
import { cliqueOwner } from '../../protocol/ids.js'
import { partsOf } from '../address.js'
import { ActivityPage } from './activity.js'
import { CliquePage } from './clique.js'
import { CliquesPage, JoinPage } from './cliques.js'
import { CollectionPage } from './collection.js'
import { DataPage } from './data.js'
import { HomePage } from './home.js'
import { HomesPage } from './homes.js'
import { PeoplePage } from './people.js'
import { PersonPage } from './person.js'
import { RecordPage } from './record.js'
import { SharedPage } from './shared.js'
import type { Account } from '../user.js'

export interface Route {
  /** The home whose data the page manages, if not the user's own account. */
  home?: Home
  tab: string
  page: JSX.Element
}

/** An address that starts with `in/<home>` is about that home. */
export function route(address: string, { did, hasPear, homes }: Account): Route {
  const parts = partsOf(address)
  const named = parts[0] === 'in' ? parts.splice(0, 2)[1] : undefined
  const [name, id = '', collection, rkey] = parts
  const homeOf = (owner?: string): Home | undefined => homes.find((one) => one.did === owner)
  // Never the user's own data in its place, where the same buttons would act on the wrong owner.
  if (named && !homeOf(named)) return { tab: 'homes', page: <HomesPage isLost /> }
  if (name === 'homes') return { tab: name, page: <HomesPage /> }

  const holder = name === 'records' ? id : name === 'clique' ? cliqueOwner(id) : undefined
  const usual = homeOf(named) ?? (hasPear ? undefined : homes.find(({ isOwn }) => isOwn))
  const home = holder === did ? undefined : (homeOf(holder) ?? usual)
  const show = (tab: string, page: JSX.Element): Route => ({ home, tab, page })

  if (name === 'join' && id) return show('cliques', <JoinPage invite={id} />)
  if (home && (name === 'home' || home.status === 'deleted'))
    return show('home', <HomePage home={home} />)
  if (name === 'clique' && id) return show('cliques', <CliquePage clique={id} />)
  if (name === 'records' && id && collection) {
    const key = { owner: id, collection }
    const page = rkey ? <RecordPage {...key} rkey={rkey} /> : <CollectionPage {...key} />
    return show(id === (home?.did ?? did) ? '' : 'shared', page)
  }
  if (!home && !hasPear) return show('homes', <HomesPage />)
  if (name === 'shared' && !home) return show(name, <SharedPage />)
  if (name === 'log') return show(name, <ActivityPage />)
  if (name === 'cliques') return show(name, <CliquesPage />)
  if (name === 'people') return show(name, <PeoplePage />)
  if (name === 'person' && id) return show('people', <PersonPage did={id} />)
  return show('', <DataPage />)
}
