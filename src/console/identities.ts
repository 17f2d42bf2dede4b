import { accountNames } from 'pear-pds/client'

interface Identity {
  did: string
  handle: string
  didDoc: { service?: { id: string; serviceEndpoint: string }[] }
}

const known = new Map<string, Promise<Identity>>()

/** Resolves a handle or a DID through this host. */
export function identify(id: string): Promise<Identity> {
  let identity = known.get(id)
  if (!identity) {
    identity = fetch(`/pear/identity?${new URLSearchParams({ id })}`).then(async (response) => {
      const body = await response.json()
      if (!response.ok) throw new Error(body.message)
      return body
    })
    known.set(id, identity)
    identity.catch(() => known.delete(id))
  }
  return identity
}

/** Takes what a person typed. */
export function didsOf(text: string): Promise<string[]> {
  return Promise.all(accountNames(text).map(async (name) => (await identify(name)).did))
}

export async function oneDidOf(text: string): Promise<string> {
  const [did, other] = await didsOf(text)
  if (!did || other) throw new Error('Type one handle.')
  return did
}
