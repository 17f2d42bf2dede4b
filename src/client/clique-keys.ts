import * as calls from '../../codegen/calls.js'
import { type Connection, announce, userOf } from './connection.js'
import { isPearError } from './errors.js'
import type { Request } from './routes/request.js'
import { call } from './transport.js'
import type { NewClique } from './types.js'

/** Resolves to nothing if an earlier try has made it. */
export async function createWithKey(
  connection: Connection,
  input: NewClique,
  key: string,
  more: Pick<Request, 'as' | 'signal' | 'timeoutMs'>,
): Promise<string | undefined> {
  const owner = input.repo ?? userOf(connection)
  const request = { ...more, json: { ...input, key }, owner, needs: 'cliqueUnits' } as const
  const made = await call(connection, calls.createClique, request).catch((error) => {
    if (!isPearError(error, 'CliqueKeyUsed')) throw error
  })
  announce(connection)
  return made?.clique
}
