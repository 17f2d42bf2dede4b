import { BrowserOAuthClient, type OAuthSession } from '@atproto/oauth-client-browser'
import type { PearClient } from 'pear-pds/client'
import { createContext } from 'preact'
import { useContext } from 'preact/hooks'
import { consoleClientMetadata } from '../protocol/console-client.js'
import { identify } from './identities.js'

type ClientOptions = ConstructorParameters<typeof BrowserOAuthClient>[0]

export interface User {
  did: string
  pear: PearClient
}

export const UserContext = createContext<User | undefined>(undefined)

export function useUser(): User {
  return useContext(UserContext)!
}

// On plain HTTP the page is at 127.0.0.1, as OAuth requires, and the PDS at localhost.
const pdsOrigin =
  location.protocol === 'http:'
    ? location.origin.replace('127.0.0.1', 'localhost')
    : location.origin

const oauth = new BrowserOAuthClient({
  clientMetadata: consoleClientMetadata(pdsOrigin),
  identityResolver: { resolve: identify },
  allowHttp: location.protocol === 'http:',
} as unknown as ClientOptions)

const WANTED_PAGE = 'wanted page'

export async function restoreSession(): Promise<OAuthSession | undefined> {
  const session = (await oauth.init())?.session
  const page = sessionStorage.getItem(WANTED_PAGE)
  if (session && page) {
    sessionStorage.removeItem(WANTED_PAGE)
    history.replaceState(null, '', page)
  }
  // The first release asked for `repo:*`, which can post in public. Such a token is revoked.
  if (!session || !(await session.getTokenInfo(false)).scope.includes('repo:')) return session
  await session.signOut()
  return undefined
}

export async function signIn(): Promise<void> {
  // Not in OAuth's `state`, since the address may hold an invite.
  if (location.hash.startsWith('#/')) sessionStorage.setItem(WANTED_PAGE, location.hash)
  await oauth.signIn(pdsOrigin)
}
