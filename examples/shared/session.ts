import { BrowserOAuthClient, OAuthCallbackError } from '@atproto/oauth-client-browser'
import { type Session, accountName, resumeSession } from 'pear-client'
import { clientMetadata } from './client-metadata.ts'
import { Plain } from './words.ts'

const { VITE_HOME_HOST, VITE_PLC_URL, VITE_HANDLE_RESOLVER, PROD } = import.meta.env

/** For `PearClient`. Only a local network needs `plcUrl`. */
export const network = { homeHost: VITE_HOME_HOST || undefined, plcUrl: VITE_PLC_URL }

let oauth: BrowserOAuthClient

/** Finishes a sign-in, or goes on with the last one. `problem` says why a sign-in has come to nothing. */
export async function start(scope: string): Promise<{ session?: Session; problem?: string }> {
  if (PROD) void navigator.serviceWorker?.register('worker.js')
  oauth = new BrowserOAuthClient({
    clientMetadata: clientMetadata(new URL('./', location.href).href, scope),
    handleResolver: VITE_HANDLE_RESOLVER || VITE_HOME_HOST,
    plcDirectoryUrl: VITE_PLC_URL,
    allowHttp: location.protocol === 'http:',
  })
  try {
    return { session: await resumeSession(oauth) }
  } catch (error) {
    const isDenied =
      error instanceof OAuthCallbackError && error.params.get('error') === 'access_denied'
    const problem = `You are not signed in. ${isDenied ? 'The app works only if you choose Authorize.' : 'Something went wrong on the way. Try again.'}`
    return { session: await resumeSession(oauth).catch(() => undefined), problem }
  }
}

/** Comes back to the same page, so an invite link survives it. */
export async function signIn(handle: string): Promise<void> {
  if (!navigator.onLine) throw new Plain('This needs a connection.')
  let name = handle
  try {
    name = accountName(handle)
    await oauth.identityResolver.resolve(name)
  } catch {
    throw new Plain(
      `No account was found for “${name}”. A handle looks like name.bsky.social. If yours is right, its server may be away.`,
    )
  }
  await oauth.signIn(name, { state: location.hash })
}

/** Undefined for a home, which has none. */
export async function handleOf(did: string): Promise<string | undefined> {
  const { handle } = await oauth.identityResolver.resolve(did)
  return handle === 'handle.invalid' ? undefined : handle
}
