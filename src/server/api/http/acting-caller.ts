import { accountName } from '../../../protocol/account-names.js'
import { cliqueOwner, isClique } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { route } from '../../access/routing.js'
import { denied, forbidden } from '../../errors.js'
import type { Services } from '../../services.js'
import type { Method } from './method.js'

type Fields = { repo?: string; did?: string; clique?: string | { clique: string } }

/** Whom a handler takes for its caller: a home, if the call names one of which the person is a steward. */
export async function actingCaller(
  { access, ownerIn, isImport }: Method,
  person: Caller,
  { params, input }: { params: object; input: unknown },
  { stewardships, directory }: Services,
): Promise<Caller> {
  const named = ownerIn && ((params as Fields)[ownerIn] ?? (input as Fields | undefined)?.[ownerIn])
  const isForOwner = access === 'owner' || access === 'activeOwner'
  let owner = named ? ownerOf(named) : person.did
  if (named && isForOwner && ownerIn === 'repo') owner = await directory.resolveRepo(owner)
  const caller = await stewardships.actAs(person, owner, { isImport })
  if (!isForOwner) return caller
  // These handlers work on the caller's own data, so a call that names other data must not reach them.
  if (owner !== caller.did) {
    if (await directory.homes.get(owner)) await route(directory, person, owner)
    throw denied()
  }
  if (caller.hasSession) return caller
  throw forbidden('This method is for accounts of this host, and for stewards who name their home')
}

function ownerOf(named: NonNullable<Fields['clique']>): string {
  const text = typeof named === 'string' ? named : named.clique
  return isClique(text) ? cliqueOwner(text) : accountName(text)
}
