import { setTimeout as sleep } from 'node:timers/promises'
import { type DidDocument, getHandle, getPdsEndpoint, getSigningKey } from '@atproto/common-web'
import { getDidKeyFromMultibase } from '@atproto/identity'
import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'
import { BoundedMap } from '../util/bounded-map.js'
import type { Accounts } from './accounts.js'

export interface Identity {
  document: DidDocument
  handle?: string
  /** The origin of the account's PDS. */
  origin?: string
  /** A did:key. */
  signingKey?: string
}

interface Lookup {
  at: number
  isForced: boolean
  result: Promise<Identity | undefined>
}

// In front of the PDS's own cache, which takes a query for each lookup.
const REUSE_MS = 30_000
// Anyone can cause a forced lookup, so its result is shared for a short time.
export const FORCED_REUSE_MS = 250

/** DID documents and handles, through the PDS's guarded resolver. */
export class Identities {
  readonly #lookups = new BoundedMap<string, Lookup>(20_000)

  constructor(
    private readonly ctx: AppContext,
    private readonly origin: string,
    private readonly accounts: Accounts,
  ) {}

  /** Undefined if the DID has no document. Rejects if that cannot be found out. */
  resolve(did: string, force = false): Promise<Identity | undefined> {
    const known = this.#lookups.get(did)
    const age = Date.now() - (known?.at ?? 0)
    if (known && (force ? known.isForced && age < FORCED_REUSE_MS : age < REUSE_MS)) {
      return known.result
    }
    return this.#lookUp(did, force)
  }

  /** By a look-up that begins after this call: one that is being reused may be from before a change. */
  async resolveAfresh(did: string): Promise<Identity | undefined> {
    const known = this.#lookups.get(did)
    if (known?.isForced && Date.now() - known.at < FORCED_REUSE_MS) await sleep(FORCED_REUSE_MS)
    return this.#lookups.get(did) === known ? this.#lookUp(did, true) : this.resolve(did, true)
  }

  /** Whether the document names this host: by its address, or under another by a key that is kept here. */
  async namesThisHost(did: string, { origin, signingKey }: Identity): Promise<boolean> {
    if (origin === this.origin) return true
    if (!(await this.accounts.has(did))) return false
    const keypair = await this.ctx.actorStore.keypair(did as DidString).catch(() => undefined)
    return keypair !== undefined && keypair.did() === signingKey
  }

  async resolveHandle(handle: string): Promise<string | undefined> {
    return this.ctx.idResolver.handle.resolve(handle).catch(() => undefined)
  }

  #lookUp(did: string, force: boolean): Promise<Identity | undefined> {
    const result = this.#fetch(did, force)
    this.#lookups.set(did, { at: Date.now(), isForced: force, result })
    const forget = (): void => void this.#lookups.delete(did)
    result.then((identity) => identity ?? forget(), forget)
    return result
  }

  async #fetch(did: string, force: boolean): Promise<Identity | undefined> {
    if (!/^did:(plc|web):/.test(did)) return undefined
    const document = await this.ctx.idResolver.did.resolve(did, force)
    if (!document) return undefined
    const endpoint = getPdsEndpoint(document)
    const key = getSigningKey(document)
    return {
      document,
      handle: getHandle(document),
      origin: endpoint && new URL(endpoint).origin,
      signingKey: key && getDidKeyFromMultibase(key),
    }
  }
}
