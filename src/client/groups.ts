// A group is a clique with a home to itself. Making one takes two calls, so a try may leave an empty home.
import * as calls from '../../codegen/calls.js'
import { type Connection, userOf } from './connection.js'
import { randomDigits } from './engine/ids.js'
import { isPearError } from './errors.js'
import { callHome, createHome } from './homes.js'
import { recall, rememberer } from './memory.js'
import { takingTurns } from './timing.js'
import { call } from './transport.js'
import type { NewClique, NewGroup } from './types.js'

const inTurn = /* @__PURE__ */ takingTurns()

export function createGroup(
  connection: Connection,
  { name, collections }: NewGroup,
  createClique: (input: NewClique) => Promise<string>,
): Promise<string> {
  const remember = rememberer(connection)

  async function homeLeftEmpty(): Promise<string | undefined> {
    const { groupKey: key } = await recall(connection)
    if (!key) return undefined
    const home = await createHome(connection, { name, collections, key })
    // If only the answer was lost, the home has its clique, or has been deleted or handed over since.
    const found = await callHome(connection, calls.getHome, home).catch((error) => {
      if (!isPearError(error, 'HomeNotFound')) throw error
    })
    if (found?.status !== 'open') return undefined
    // Only the home itself is asked, since an outage must not pass for an empty home.
    const params = { repo: home, limit: 1 }
    const { cliques } = await call(connection, calls.listCliques, { owner: home, params })
    if (cliques.length > 0) return undefined
    await callHome(connection, calls.updateHome, home, { name, addCollections: collections })
    return home
  }

  async function newHome(): Promise<string> {
    const key = randomDigits(24)
    await remember((known) => ({ ...known, groupKey: key }))
    return createHome(connection, { name, collections, key })
  }

  async function create(): Promise<string> {
    const repo = (await homeLeftEmpty()) ?? (await newHome())
    const clique = await createClique({ repo, name, collections })
    await remember((known) => ({ ...known, groupKey: undefined }))
    return clique
  }

  // Tabs share the key, so they take turns.
  const locks = globalThis.navigator?.locks
  return locks ? locks.request(`new group of ${userOf(connection)}`, create) : inTurn(create)
}
