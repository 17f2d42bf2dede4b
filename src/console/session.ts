import { BrowserOAuthClient, type OAuthSession } from '@atproto/oauth-client-browser'
import {
  LOCAL_SCOPE,
  SERVERS_COOKIE,
  consoleClientMetadata,
  isSignInOrigin,
  signInOrigins,
} from '../protocol/console-client.js'
import { identify, oneDidOf } from './identities.js'

type ClientOptions = ConstructorParameters<typeof BrowserOAuthClient>[0]

// On plain HTTP the page is at 127.0.0.1, as OAuth requires, and the PDS at localhost.
export const hostOrigin =
  location.protocol === 'http:'
    ? location.origin.replace('127.0.0.1', 'localhost')
    : location.origin

/** The other servers that this load of the page may contact. Its policy was made from the same cookie. */
export const otherServers = signInOrigins(document.cookie, hostOrigin)

const oauth = new BrowserOAuthClient({
  clientMetadata: consoleClientMetadata(hostOrigin),
  identityResolver: { resolve: identify },
  allowHttp: location.protocol === 'http:',
} as unknown as ClientOptions)

const WANTED_PAGE = 'wanted page'
const SIGNING_IN = 'signing in'
const COOKIE_SECONDS = 365 * 86_400

export async function restoreSession(): Promise<OAuthSession | undefined> {
  const signingIn = sessionStorage.getItem(SIGNING_IN)
  sessionStorage.removeItem(SIGNING_IN)
  if (signingIn) await signInElsewhere(signingIn)
  // Some browsers let a script's cookie live for only a week.
  if (otherServers.length > 0) allowServers(otherServers)
  const session = (await oauth.init())?.session
  const page = sessionStorage.getItem(WANTED_PAGE)
  if (session && page) {
    sessionStorage.removeItem(WANTED_PAGE)
    history.replaceState(null, '', page)
  }
  // A release without markers asked for `repo:*`, which can post in public. Such a token is revoked.
  if (!session || !(await session.getTokenInfo(false)).scope.includes('repo:')) return session
  await session.signOut()
  return undefined
}

export async function signInHere(): Promise<void> {
  allowServers([])
  await authorize(hostOrigin, LOCAL_SCOPE)
}

/** A policy is fixed when the page loads, so each server that the sign-in turns out to need costs a reload. */
export async function signInElsewhere(name: string): Promise<void> {
  const did = await oneDidOf(name)
  const { service = [] } = (await identify(did)).didDoc
  const pds = originOf(service.find(({ id }) => id.endsWith('#atproto_pds'))?.serviceEndpoint)
  if (pds === hostOrigin) {
    allowServers([])
    return authorize(did, LOCAL_SCOPE)
  }
  if (!otherServers.includes(pds)) return reloadWith([pds], did)
  const response = await fetch(`${pds}/.well-known/oauth-protected-resource`)
  if (!response.ok) throw new Error('The server of this account offers no OAuth sign-in.')
  const issuer = originOf((await response.json()).authorization_servers?.[0])
  if (!otherServers.includes(issuer)) return reloadWith([pds, issuer], did)
  await authorize(did)
}

export async function signOut(session: OAuthSession): Promise<void> {
  try {
    await session.signOut()
  } finally {
    allowServers([])
    location.replace('/pear/')
  }
}

async function authorize(target: string, scope?: string): Promise<void> {
  // Not in OAuth's `state`, since the address may hold an invite.
  if (location.hash.startsWith('#/')) sessionStorage.setItem(WANTED_PAGE, location.hash)
  await oauth.signIn(target, { scope })
}

function originOf(url = ''): string {
  const origin = URL.canParse(url) ? new URL(url).origin : ''
  if (isSignInOrigin(origin, hostOrigin)) return origin
  throw new Error('This account names no server that the console can sign in to.')
}

function allowServers(origins: string[]): void {
  const secure = location.protocol === 'https:' ? '; secure' : ''
  const age = origins.length > 0 ? COOKIE_SECONDS : 0
  document.cookie = `${SERVERS_COOKIE}=${origins.join('|')}; path=/pear/; max-age=${age}; samesite=lax${secure}`
}

/** It never resolves, since the page is going. */
function reloadWith(origins: string[], did: string): Promise<never> {
  allowServers(origins)
  if (signInOrigins(document.cookie, hostOrigin).join() !== origins.join())
    throw new Error('Signing in on another server needs a cookie, which this browser refuses.')
  sessionStorage.setItem(SIGNING_IN, did)
  location.reload()
  return new Promise(() => {})
}
