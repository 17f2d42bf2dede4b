import type { Call } from '../../codegen/calls.js'
import type { Feature } from '../protocol/features.js'
import type { Fields } from '../protocol/json.js'
import { type Connection, userOf } from './connection.js'
import { usesRoles } from './keys.js'
import { call } from './transport.js'

/** Sends a change to the owner's store, unless their host is too old to take all of it. */
export async function post<Output>(
  connection: Connection,
  method: Call<Output>,
  json: Fields,
  owner = userOf(connection),
  needs?: Feature | false,
): Promise<Output> {
  const isForOther = owner !== userOf(connection) && owner.startsWith('did:')
  return call(connection, method, {
    json,
    owner,
    needs: needs || ((isForOther || usesRoles(json)) && 'roles'),
  })
}
