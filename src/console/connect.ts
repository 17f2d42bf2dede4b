// Makes a client that keeps to the page's policy: it talks to this host and to the user's PDS.
import type { OAuthSession } from '@atproto/oauth-client-browser'
import { PearClient, type TextStorage } from 'pear-pds/client'
import { identify } from './identities.js'
import { hostOrigin, otherServers } from './session.js'

/** Stands for the PLC directory. `confinedFetch` answers for it, so no request goes there. */
const DIRECTORY = `${hostOrigin}/pear/directory`

export function connect(session: OAuthSession): PearClient {
  return new PearClient(session, {
    homeHost: hostOrigin,
    plcUrl: DIRECTORY,
    fetch: confinedFetch,
    storage: memoryStorage(),
    WebSocket: otherServers.length > 0 ? false : undefined,
  })
}

async function confinedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
  const url = new URL(String(input))
  const did = url.href.startsWith(`${DIRECTORY}/`)
    ? url.href.slice(DIRECTORY.length + 1)
    : url.pathname === '/.well-known/did.json' && `did:web:${encodeURIComponent(url.host)}`
  if (did) return Response.json((await identify(did)).didDoc)
  if ([hostOrigin, ...otherServers].includes(url.origin)) return fetch(input, init)
  // To the client this is a host with no direct route, so it asks through the user's PDS.
  const message = `This is kept on ${url.host}. Use the console there.`
  return Response.json({ error: 'OtherHost', message }, { status: 400 })
}

/** Nothing about a person's cliques stays in the browser after they have left. */
function memoryStorage(): TextStorage {
  const items = new Map<string, string>()
  return {
    getItem: (key) => items.get(key) ?? null,
    setItem: (key, value) => items.set(key, value),
    removeItem: (key) => items.delete(key),
  }
}
