import type { Call } from '../../codegen/calls.js'
import { Connection } from '../client/connection.js'
import * as transport from '../client/transport.js'
import { agentFor, atHost } from './agent.js'
import { type Flags, required } from './command.js'

export const OPERATOR_FLAGS = ['env-file', 'service']

/** Calls the PDS on this machine, or the one at `--service`, with the admin password. */
export function callAsOperator<T>(
  { service }: Flags,
  method: Call<T>,
  request: { params?: object; json?: object },
): Promise<T> {
  const password = required(process.env.PDS_ADMIN_PASSWORD, 'PDS_ADMIN_PASSWORD')
  const url = service ?? `http://localhost:${process.env.PDS_PORT ?? 2583}`
  const agent = agentFor(url, `Basic ${Buffer.from(`admin:${password}`).toString('base64')}`)
  return transport.call(new Connection(agent), method, request).catch(atHost(url))
}
