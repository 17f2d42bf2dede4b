// A steward's calls about a home itself.
import * as calls from '../../codegen/calls.js'
import { type Connection, announce } from './connection.js'
import { discover } from './discovery.js'
import { PearError } from './errors.js'
import { callAt } from './home-routes.js'
import { recall, rememberer, withChosen, withHome, without } from './memory.js'
import { call, noteCollections, resolve } from './transport.js'
import { ANSWER_MS } from './tuning.js'
import type { Home, NewHome } from './types.js'

export function homeHostOf({ homeHost }: Connection): string {
  if (homeHost) return homeHost
  throw new PearError(400, 'NoHomeHost', 'For homes, the app must give the client a homeHost')
}

export async function createHome(connection: Connection, input: NewHome): Promise<string> {
  const origin = homeHostOf(connection)
  const { did: as, creations } = connection.hosts
  const remember = rememberer(connection)
  // The same key until the call has succeeded, so that a retry after a lost answer makes no second home.
  const id = JSON.stringify([input.name, input.collections])
  const key = input.key ?? creations.get(id) ?? `${Date.now()} ${Math.random()}`
  creations.delete(id)
  const request = { as, json: { ...input, key }, needs: 'homes', timeoutMs: ANSWER_MS } as const
  noteCollections(connection, request)
  const { did } = await callAt(connection, origin, calls.createHome, request).catch((error) => {
    creations.set(id, key)
    throw error
  })
  await remember((known) => withHome(withChosen(known, did), did))
  return did
}

export async function listHomes(connection: Connection): Promise<Home[]> {
  homeHostOf(connection)
  const { homes, error, otherError } = await discover(connection, 0)
  if (error ?? otherError) throw error ?? otherError
  const { muted } = await recall(connection)
  return homes.filter(({ did, isOwn }) => isOwn || !muted?.includes(did))
}

/** Without `json` it is a query. The answer also tells whether the user is still a steward. */
export async function callHome(
  connection: Connection,
  method: calls.Call<Home>,
  home: string,
  json?: object,
): Promise<Home> {
  homeHostOf(connection)
  const { did } = connection.hosts
  const remember = rememberer(connection)
  const input = json ? { json: { ...json, home } } : { params: { home } }
  const ask = (): Promise<Home> => call(connection, method, { ...input, owner: home })
  let answer = await ask()
  if (answer.status === 'left' && !json) {
    await connection.hosts.locator.confirmedOriginOf(home)
    answer = await ask()
  }
  await remember((known) =>
    answer.stewards.includes(did)
      ? withHome(json ? withChosen(known, home) : known, home)
      : { ...known, homes: without(known.homes ?? [], [home]) },
  )
  if (json) announce(connection)
  return answer
}

export async function setStewards(
  connection: Connection,
  home: string,
  names: string[],
): Promise<Home> {
  const stewards = await Promise.all(names.map((name) => resolve(connection, name)))
  return callHome(connection, calls.setStewards, home, { stewards })
}
