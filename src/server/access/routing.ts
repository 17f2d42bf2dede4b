import { denied } from '../errors.js'
import { type Directory, repoNotFound } from '../peers/directory.js'
import { type Caller, deactivated, isSignedInAs } from './callers/caller.js'

/** Where a caller's read of an owner's data is answered. Throws if it is not to be answered. */
export async function route(
  directory: Directory,
  caller: Caller,
  owner: string,
): Promise<'here' | 'elsewhere'> {
  if (isSignedInAs(caller, owner)) return 'here'
  if (caller.isDeactivated) throw deactivated()
  if (caller.onlyOwner !== undefined && caller.onlyOwner !== owner) throw denied()
  const location = await directory.locateIfHosted(owner)
  if (location?.at === 'here') {
    if (location.status !== 'active') throw await directory.inactive(owner, location.status)
    return 'here'
  }
  // A call with a service token was forwarded, and is never forwarded again.
  if (!caller.hasSession) throw repoNotFound()
  return 'elsewhere'
}

/** Where a caller's write to an owner's data is judged. */
export function routeWrite(
  directory: Directory,
  caller: Caller,
  owner: string,
): Promise<'here' | 'elsewhere'> {
  // An account that has moved away must not change the copy that it left behind. Its token
  // shows the move before the directory may know of it.
  if (!caller.hasSession && caller.did === owner) throw repoNotFound()
  return route(directory, caller, owner)
}
