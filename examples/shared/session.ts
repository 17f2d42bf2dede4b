import { BrowserOAuthClient } from '@atproto/oauth-client-browser'
import { accountName, markerScopeFor } from 'pear-client'
import { Item } from './data.js'

/** Filled in by the bundler. */
declare const NETWORK: { plcUrl: string; handleResolver: string }

const scope = markerScopeFor({ share: [Item.$type] })

// On 127.0.0.1 a client needs no registration.
export const oauth = await BrowserOAuthClient.load({
  clientId: `http://localhost?${new URLSearchParams({ redirect_uri: `${location.origin}/`, scope })}`,
  handleResolver: NETWORK.handleResolver,
  plcDirectoryUrl: NETWORK.plcUrl,
  allowHttp: location.protocol === 'http:',
})

/** Comes back to the same page, so an invite link survives it. */
export async function signIn(handle: string): Promise<void> {
  await oauth.signIn(accountName(handle), { state: location.hash })
}
