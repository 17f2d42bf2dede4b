// Whose records the user reads, and their feed: from Pear on the user's host, or else merged here.
import * as calls from '../../codegen/calls.js'
import { accountNames } from '../protocol/account-names.js'
import type { Connection } from './connection.js'
import { recall } from './memory.js'
import { changesThroughProxy } from './proxied-reads.js'
import { call, hasPear, resolve } from './transport.js'
import type { ChangePage, ChangesParams } from './types.js'

export async function listChanges(
  connection: Connection,
  params: ChangesParams,
  signal?: AbortSignal,
): Promise<ChangePage> {
  // An empty list cannot be sent, and would arrive as everyone.
  if (params.subjects?.length !== 0 && (await hasPear(connection)))
    return call(connection, calls.listChanges, { params, signal })
  const owners = await sharersOf(connection, params.subjects)
  return changesThroughProxy(connection, owners, asNamed(params), signal)
}

/** The DIDs of `subjects`, or of everyone who is known to share with the user. */
export async function sharersOf(connection: Connection, subjects?: string[]): Promise<string[]> {
  const names = subjects ?? [
    ...(connection.options.sharers ?? []),
    ...(await recall(connection)).owners,
  ]
  const dids = names.flatMap(accountNames).map((name) => resolve(connection, name))
  return [...new Set(await Promise.all(dids))]
}

/** Each owner is asked by name, but a call that names nobody must not get what is open to anyone. */
export function asNamed<P extends { subjects?: string[] }>(params: P): P {
  return params.subjects ? params : { ...params, namedOnly: true }
}
