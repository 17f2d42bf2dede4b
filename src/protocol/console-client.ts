import { markerOf } from './private-scopes.js'

// The console runs only on a host with Pear, where a marker alone is enough.
const SCOPE = `atproto rpc:${markerOf('*', 'share')}?aud=*`

export interface ConsoleClientMetadata {
  client_id: string
  redirect_uris: [string]
  scope: string
  [field: string]: unknown
}

/** The console as an OAuth client. On plain HTTP it can only be a loopback client, at 127.0.0.1. */
export function consoleClientMetadata(origin: string): ConsoleClientMetadata {
  const isLoopback = origin.startsWith('http:')
  const home = `${isLoopback ? origin.replace('localhost', '127.0.0.1') : origin}/pear/`
  return {
    client_id: isLoopback
      ? `http://localhost?${new URLSearchParams({ redirect_uri: home, scope: SCOPE })}`
      : `${home}client-metadata.json`,
    client_name: 'Pear console',
    redirect_uris: [home],
    scope: SCOPE,
    response_types: ['code'],
    grant_types: ['authorization_code', 'refresh_token'],
    token_endpoint_auth_method: 'none',
    application_type: isLoopback ? 'native' : 'web',
    dpop_bound_access_tokens: true,
  }
}
