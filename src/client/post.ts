import type { Call } from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import type { Fields } from '../protocol/json.js'
import { usesRoles } from './keys.js'
import type { Transport } from './transport.js'

/** Sends a change to the owner's store, unless their host is too old to take all of it. */
export async function post<Output>(
  transport: Transport,
  method: Call<Output>,
  json: Fields,
  owner = transport.did,
  needs?: Feature | false,
): Promise<Output> {
  const isForOther = owner !== transport.did && owner.startsWith('did:')
  return transport.call(method, {
    json,
    owner,
    needs: needs || ((isForOther || usesRoles(json)) && 'roles'),
  })
}
