// Finds the user's homes and cliques with the help of `homeHost`, and keeps there what other devices need.
import * as calls from '../../codegen/calls.js'
import { cliqueOwner } from '../protocol/ids.js'
import type { Connection } from './connection.js'
import { homeHostNotFound, isHomeRefused } from './errors.js'
import { callAt } from './home-routes.js'
import { type Remember, type Remembered, recall, rememberer, union, without } from './memory.js'
import type { Request } from './routes/request.js'
import { atMost } from './timing.js'
import {
  DIRECT_TIMEOUT_MS,
  DISCOVERY_REUSE_MS,
  JOINED_AGAIN_MS,
  MOST_PAGES_SEARCHED,
  MOST_UNASKED_OWNERS,
} from './tuning.js'
import type { Home } from './types.js'

const ASK = { needs: 'homes', timeoutMs: DIRECT_TIMEOUT_MS } as const satisfies Request
const OWNERS_PER_CALL = 200

/** What one look at the hosts has found. */
export interface Discovery {
  homes: Home[]
  /** Why `homeHost` has not answered. */
  error?: unknown
  /** Nor has it ever answered this device, which so may lack owners. */
  isPartial?: boolean
  /** Why it does not have all the owners that other devices need. */
  saveError?: unknown
  /** Why another host has not answered, which has a home that the user stewards. */
  otherError?: unknown
}

/** Brings the device's memory up to date, unless that was done in the last `maxAgeMs`. An outage drops nothing. */
export function discover(
  connection: Connection,
  maxAgeMs = DISCOVERY_REUSE_MS,
): Promise<Discovery> {
  const { hosts } = connection
  const since = Date.now() - maxAgeMs
  const remember = rememberer(connection)
  return hosts.inTurn(async () => {
    const known = async (): Promise<string> => `${(await recall(connection, hosts.did)).owners}`
    const last = hosts.discovered
    // A look that waited for a dead host is reused too. Only a fresh one must have begun after the call.
    const isRecent = last && (maxAgeMs ? last.end : last.start) > since
    if (isRecent && last.owners === (await known())) return last.found as Discovery
    const start = Date.now()
    const found: Discovery = { homes: [] }
    await askHomeHost(connection, remember, found).catch(async (error) => {
      found.error = error
      found.isPartial = !(await recall(connection, hosts.did)).saved
    })
    const owners = await known()
    // The owner chooses their host, which must not hold up the rest.
    await atMost(DIRECT_TIMEOUT_MS, askOtherHosts(connection, remember, found))
    hosts.discovered = { start, end: Date.now(), owners, found }
    return found
  })
}

async function askHomeHost(
  connection: Connection,
  remember: Remember,
  found: Discovery,
): Promise<void> {
  const origin = connection.homeHost!
  const hasPear = await notePear(connection, remember)
  const { own, joined, muted, stewarded, change } = await askHost(connection, origin, found)
  const listed = new Set(stewarded)
  let cursor: string | undefined
  // A Pear host hears of these by itself.
  for (let pages = 0; !hasPear && pages < MOST_PAGES_SEARCHED; pages++) {
    const page = await callAt(connection, origin, calls.listCliques, { ...ASK, params: { cursor } })
    for (const { clique } of page.cliques) listed.add(cliqueOwner(clique))
    cursor = page.cursor
    if (!cursor) break
  }
  // They must not hold the places of others.
  for (const did of muted ?? []) listed.delete(did)
  await remember((before) => {
    const known = change(before)
    const saved = (known.savedAt === origin && known.saved) || []
    const old = (known.unasked ?? []).filter((did) => known.owners.includes(did))
    const chosen = union(
      without(known.owners, without(old, joined)),
      own ? [own] : [],
      without(joined, saved),
    )
    // A newcomer displaces only one who is no longer listed.
    const staying = old.filter((did) => listed.has(did))
    const unasked = without(union(staying, [...listed], old), chosen).slice(0, MOST_UNASKED_OWNERS)
    const owners = union(chosen, unasked)
    const homes = union(known.homes ?? [], own ? [own] : []).filter((did) => owners.includes(did))
    return {
      ...known,
      owners,
      unasked,
      homes,
      // `homeHost` forgets a home a while after it has moved away.
      home: own ?? homes.find((did) => did === known.home),
      saved: union(saved, joined),
      savedAt: origin,
      muted: hasPear ? undefined : muted,
    }
  })
  // A host that keeps no list still serves its homes.
  await saveJoined(connection, remember, hasPear).catch((error) => (found.saveError = error))
}

/** Resolves to whether the user's PDS runs Pear, and remembers it if so. */
export async function notePear(connection: Connection, remember: Remember): Promise<boolean> {
  const hasPear = await connection.pds.hasPear()
  if (hasPear) await remember((known) => ({ ...known, hadPear: true }))
  return hasPear
}

/** Sends only what has changed on this device, so that it undoes nothing that another has done. */
async function saveJoined(
  connection: Connection,
  remember: Remember,
  hasPear: boolean,
): Promise<void> {
  const { hosts } = connection
  const known = await recall(connection, hosts.did)
  const { owners, homes = [], saved = [], unasked = [] } = known
  const send = async (add: string[], remove: string[]): Promise<void> => {
    const request = { ...ASK, as: hosts.did, json: { add, remove } }
    await callAt(connection, connection.homeHost!, calls.setJoined, request)
    hosts.joinedRefusal = undefined
    await remember((now) => ({ ...now, saved: without(union(now.saved ?? [], add), remove) }))
  }
  // Apart, since a full list would refuse the removals that make room in it.
  const remove = known.isPartial ? [] : without(saved, owners).slice(0, OWNERS_PER_CALL)
  if (remove.length > 0) await send([], remove)
  const wanted = hasPear ? owners.filter((did) => homes.includes(did)) : owners
  const add = without(wanted, [...saved, ...unasked]).slice(0, OWNERS_PER_CALL)
  if (add.length === 0) return
  const refusal = hosts.joinedRefusal
  if (refusal && Date.now() < refusal.until) throw refusal.error
  await send(add, []).catch((error) => {
    if (isHomeRefused(error)) hosts.joinedRefusal = { until: Date.now() + JOINED_AGAIN_MS, error }
    throw error
  })
}

async function askOtherHosts(
  connection: Connection,
  remember: Remember,
  found: Discovery,
): Promise<void> {
  const { hosts, homeHost } = connection
  const { owners, homes = [] } = await recall(connection)
  const origins = await Promise.all(owners.map((owner) => hosts.originOf(owner)))
  const ask = async (origin?: string | null): Promise<void> => {
    if (origin === null || origin === homeHost) return
    const here = owners.filter((_, index) => origins[index] === origin)
    try {
      if (!origin) throw homeHostNotFound()
      if ((await hosts.describe(origin)).features?.includes('homes'))
        await remember((await askHost(connection, origin, found, here)).change)
    } catch (error) {
      if (here.some((did) => homes.includes(did))) found.otherError = error
    }
  }
  await Promise.all([...new Set(origins)].map(ask))
}

/** With `only`, the host is heard about these owners alone, whose DIDs name it. */
async function askHost(
  connection: Connection,
  origin: string,
  found: Discovery,
  only?: string[],
): Promise<{
  own?: string
  joined: string[]
  muted?: string[]
  stewarded: string[]
  change(known: Remembered): Remembered
}> {
  const { hosts } = connection
  const { homes: before = [] } = await recall(connection)
  const answer = await callAt(connection, origin, calls.listHomes, { ...ASK, as: hosts.did })
  const listed = answer.homes.filter(({ did }) => only?.includes(did) ?? true)
  const dids = listed.map(({ did }) => did)
  const present = listed.filter(({ status }) => status !== 'left')
  const left = without(
    dids,
    present.map(({ did }) => did),
  )
  const lost: string[] = []
  // With some of the app's markers, a host lists only some of the homes.
  const isComplete = hosts.markers.isComplete || (await hosts.own())?.origin === origin
  for (const did of isComplete ? without(before, dids) : [])
    if ([origin, null].includes((await hosts.originOf(did)) as string)) lost.push(did)
  for (const did of left)
    if ((await hosts.originOf(did)) === origin)
      await hosts.locator.confirmedOriginOf(did).catch(() => undefined)
  found.homes.push(...present)
  const change = (known: Remembered): Remembered => ({
    ...known,
    homes: union(without(known.homes ?? [], lost), without(dids, left)),
  })
  return { ...answer, stewarded: dids, change }
}
