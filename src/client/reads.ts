// Whose records the user reads, and their feed: from Pear on the user's host, or else merged here.
import * as calls from '../../codegen/calls.js'
import { accountNames } from '../protocol/account-names.js'
import { type Connection, userOf } from './connection.js'
import { discover } from './discovery.js'
import { recall, without } from './memory.js'
import { findOwnHome, usesOwnHome } from './own-home.js'
import { changesThroughProxy } from './proxied-reads.js'
import { call, hasPear, resolve } from './transport.js'
import type { ChangePage, ChangesParams } from './types.js'

export async function listChanges(
  connection: Connection,
  params: ChangesParams,
  signal?: AbortSignal,
): Promise<ChangePage> {
  // An empty list cannot be sent, and would arrive as everyone.
  if (params.subjects?.length !== 0 && (await ownHostReads(connection, params)))
    return call(connection, calls.listChanges, { params, signal })
  const owners = await sharersOf(connection, params.subjects)
  return changesThroughProxy(connection, owners, asNamed(params), signal)
}

/** Whether the user's own host can answer for these owners. It is no steward of a home on another. */
export async function ownHostReads(
  connection: Connection,
  { subjects }: { subjects?: string[] },
): Promise<boolean> {
  if (!(await hasPear(connection))) return false
  if (!connection.homeHost || !subjects) return true
  await discover(connection)
  const { homes = [] } = await recall(connection)
  return !subjects.flatMap(accountNames).some((did) => homes.includes(did))
}

/** The DIDs of `subjects`, or of everyone who is known to share with the user. `before` stands in while the storage fails. */
export async function sharersOf(
  connection: Connection,
  subjects?: string[],
  before: string[] = [],
): Promise<string[]> {
  const found = connection.homeHost ? await discover(connection) : undefined
  const {
    owners,
    home: own,
    homes = [],
    unasked = [],
    muted = [],
    isPartial,
  } = await recall(connection)
  // An empty answer would look as if the user had nothing.
  if (found?.isPartial && !subjects && owners.length === 0) throw found.error
  const names = subjects ?? [
    // A user of Pear follows only the first few on their own hosts.
    ...without([...homes, ...(connection.options.sharers ?? []), ...owners], unasked),
    ...(connection.options.sharers ?? []),
    ...owners,
    ...(isPartial ? before : []),
  ]
  const dids = names.flatMap(accountNames).map((name) => resolve(connection, name))
  const all = new Set(await Promise.all(dids))
  for (const did of subjects ? [] : muted) if (did !== own) all.delete(did)
  if (all.has(userOf(connection)) && (await usesOwnHome(connection))) {
    all.delete(userOf(connection))
    const home = await findOwnHome(connection)
    if (home) all.add(home)
  }
  // It stands for all that `homeHost` has yet to name, and so is reported as unreachable.
  if (found?.isPartial && !subjects && (await usesOwnHome(connection))) all.add(userOf(connection))
  return [...all]
}

/** Each owner is asked by name, but a call that names nobody must not get what is open to anyone. */
export function asNamed<P extends { subjects?: string[] }>(params: P): P {
  return params.subjects ? params : { ...params, namedOnly: true }
}
