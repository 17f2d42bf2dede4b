import type { AgentLike } from './options.js'

/** What `resumeSession` needs of a `BrowserOAuthClient`. */
export interface OAuthClientLike {
  readCallbackParams(): unknown
  initCallback(): Promise<{ session: { did: string }; state?: string | null }>
  restore(did: string, refresh: boolean): Promise<AgentLike>
  revoke(did: string): Promise<void>
}

export interface Session extends AgentLike {
  did: string
  signOut(): Promise<void>
}

const KEY = 'pear session'

/**
 * Finishes a sign-in, or goes on with the last one. Unlike the OAuth client's own `init`, it works offline.
 * If the sign-in had the page's fragment as its `state`, that is put back, also if the person denies it.
 */
export async function resumeSession(oauth: OAuthClientLike): Promise<Session | undefined> {
  if (oauth.readCallbackParams()) {
    const { session, state } = await oauth.initCallback().catch((error) => {
      restoreFragment(error?.state)
      throw error
    })
    localStorage.setItem(KEY, session.did)
    restoreFragment(state)
  }

  const did = localStorage.getItem(KEY)
  if (!did) return undefined
  return {
    did,
    // Each time, because another tab may have signed in again.
    fetchHandler: async (path, init) => (await oauth.restore(did, false)).fetchHandler(path, init),
    getTokenInfo: async (refresh) => (await oauth.restore(did, false)).getTokenInfo?.(refresh),
    async signOut() {
      // Another tab may have signed in as someone else since.
      if (localStorage.getItem(KEY) === did) localStorage.removeItem(KEY)
      await oauth.revoke(did).catch(() => undefined)
    },
  }
}

function restoreFragment(state?: string | null): void {
  if (state?.[0] === '#') history.replaceState(null, '', state)
}
