import { Agent } from '@atproto/api'
import { BrowserOAuthClient, type OAuthSession } from '@atproto/oauth-client-browser'
import { PearClient, accountName, privateScopeFor } from 'pear-pds/client'

/** Filled in by the bundler. */
declare const NETWORK: { plcUrl: string; handleResolver: string }

export const NOTES = 'com.example.note'

const scope = privateScopeFor({ share: [NOTES] })

// A loopback client needs no registration. A deployed app gives the URL of its client metadata.
const clientId = `http://localhost?${new URLSearchParams({ redirect_uri: `${location.origin}/`, scope })}`

export const oauth = await BrowserOAuthClient.load({
  clientId,
  handleResolver: NETWORK.handleResolver,
  plcDirectoryUrl: NETWORK.plcUrl,
  allowHttp: location.protocol === 'http:',
})

export interface User {
  session: OAuthSession
  pear: PearClient
}

export async function restoreUser(): Promise<User | undefined> {
  const session = (await oauth.init())?.session
  if (!session) return undefined
  const sharers: string[] = JSON.parse(localStorage.getItem('sharers') ?? '[]')
  return { session, pear: new PearClient(new Agent(session), { sharers }) }
}

/** A PDS without Pear cannot tell who shares with its user, so the app remembers whom to ask. */
export function follow(did: string): void {
  localStorage.setItem(
    'sharers',
    JSON.stringify([...JSON.parse(localStorage.getItem('sharers') ?? '[]'), did]),
  )
  location.reload()
}

export function identify(handleOrDid: string): Promise<{ did: string; handle: string }> {
  return oauth.identityResolver.resolve(accountName(handleOrDid))
}
