// What every layer must know of a home: its state, and who its stewards are.

import type { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import { invalid, unavailable } from '../errors.js'
import type { Reader } from './sql/database.js'
import type { HomeState, Schema } from './sql/schema.js'
import { type Slots, matches, statement } from './sql/statement.js'
import { columnsOf, selectByKey } from './sql/tables.js'

/** A home's row without its secrets. */
export type Home = Omit<Schema['home'], 'secrets'>
export type Steward = Schema['steward']

/** The columns of a `Home`, from a table called `h`. */
export const HOME_HEAD = sql.join(
  columnsOf('home').flatMap((column) => (column === 'secrets' ? [] : sql.ref(`h.${column}`))),
)

/** The states in which this host holds a home's data. */
export const KEPT_STATES: HomeState[] = ['arriving', 'open', 'leaving', 'left', 'deleted']

export const selectHome = statement(
  (p: Slots<{ owner: string }>) =>
    sql<Home>`select ${HOME_HEAD} from home h where owner = ${p.owner}`,
)
export const selectSteward = selectByKey('steward')
export const selectStewards = statement(
  (p: Slots<{ owner: string }>) =>
    sql<Steward>`select * from steward where ${matches(p, 'owner')} order by did`,
)

export function collectionsOfHome({ collections }: Pick<Home, 'collections'>): string[] {
  return JSON.parse(collections)
}

export function isMoving({ state, frozen_until }: Home, now: number): boolean {
  return state === 'leaving' || (state === 'open' && frozen_until > now)
}

/** A 503, so that a replica keeps its writes for the home's next host. */
export function homeMoving(): XRPCError {
  return unavailable('This home is being moved, and takes no changes until that ends', 'HomeMoving')
}

export function homeTakenDown(): XRPCError {
  return invalid(
    "This home has been taken down. Only its host's operator can lift that",
    'RepoTakendown',
  )
}

export function homeDeleted(): XRPCError {
  return invalid('This home is deleted. A steward can restore it', 'RepoDeactivated')
}

/** Throws unless the home takes changes. */
export function assertHomeOpen(home: Home, now: number): void {
  if (home.taken_down) throw homeTakenDown()
  if (home.state === 'deleted') throw homeDeleted()
  if (isMoving(home, now) || home.state === 'arriving') throw homeMoving()
  if (home.state !== 'open') throw invalid('This home is no longer on this host', 'RepoNotFound')
}

/** Under the home's lock, since its state and its stewards can change after a call has been routed. */
export async function assertHomeTakesWrite(
  tx: Reader,
  { owner, steward, now }: { owner: string; steward?: string; now: number },
): Promise<void> {
  const home = (await tx.first(selectHome, { owner }))!
  // An import is the one call that reaches an arriving home.
  const isImport = steward && home.state === 'arriving' && !home.taken_down
  if (!isImport) assertHomeOpen(home, now)
  // Sent again, it is judged by what they may do as a member.
  if (steward && !(await tx.first(selectSteward, { owner, did: steward })))
    throw unavailable("The home's stewards have just changed. Try again", 'WriteConflict')
}
