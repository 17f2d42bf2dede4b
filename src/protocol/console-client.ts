import { markerOf, markerScopeFor } from './private-scopes.js'

/** For an account on the console's own host, where a marker alone is enough. */
export const LOCAL_SCOPE = `atproto rpc:${markerOf('*', 'share')}?aud=*`
/** Another PDS also wants a scope for each method that it passes on. */
const SCOPE = markerScopeFor({ share: ['*'] })

/** The cookie that names the user's PDS and its OAuth server, so that the page's policy can allow just those. */
export const SERVERS_COOKIE = 'pear-console-servers'

/** Whether the text is a bare origin, and so safe in a policy. A console on plain HTTP stays on its machine. */
export function isSignInOrigin(text: string, consoleOrigin: string): boolean {
  return consoleOrigin.startsWith('http:')
    ? /^http:\/\/(localhost|127\.0\.0\.1)(:\d{1,5})?$/.test(text)
    : /^https:\/\/[a-z\d-]+(\.[a-z\d-]+)*(:\d{1,5})?$/.test(text)
}

/** The origins in that cookie, given all of a request's cookies. */
export function signInOrigins(cookies: string, consoleOrigin: string): string[] {
  const cookie = cookies.split(/;\s*/).find((one) => one.startsWith(`${SERVERS_COOKIE}=`)) ?? ''
  const named = cookie.slice(SERVERS_COOKIE.length + 1).split('|')
  return named.filter((text) => isSignInOrigin(text, consoleOrigin)).slice(0, 2)
}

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
