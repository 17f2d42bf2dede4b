import type { Authenticator } from '../../access/callers/authenticator.js'
import { type Caller, personOf } from '../../access/callers/caller.js'
import { EVERYTHING } from '../../access/callers/scopes.js'
import type { Stewardships } from '../../access/callers/stewardships.js'
import { route } from '../../access/routing.js'
import { forbidden } from '../../errors.js'
import { BLOB_LINK_PATH } from '../../host/mount.js'
import type { Directory } from '../../peers/directory.js'
import type { Clock } from '../../util/clock.js'
import type { Sealer } from '../../util/sealer.js'
import { type BlobLink, type BlobQuery, type ReadableBlob, confineQuery } from './blob-query.js'
import type { BlobReader } from './blob-reader.js'
import type { RemoteBlobs } from './remote-blobs.js'

interface LinkContent {
  did: string
  /** Whether the reader came with no session. Links that earlier releases gave out use this name. */
  isRemote: boolean
  asSteward?: true
  query: BlobQuery
  expiresAt: number
}

const PURPOSE = 'blob link'

/** A link replaces its reader's credentials. Their access is still checked at each use. */
export class BlobLinks {
  constructor(
    private readonly origin: string,
    private readonly sealer: Sealer,
    private readonly authenticator: Authenticator,
    private readonly stewardships: Stewardships,
    private readonly directory: Directory,
    private readonly blobs: BlobReader,
    private readonly remote: RemoteBlobs,
    private readonly clock: Clock,
  ) {}

  async create(caller: Caller, asked: BlobQuery, seconds: number): Promise<BlobLink> {
    const query = confineQuery(caller, asked)
    if ((await route(this.directory, caller, query.owner)) === 'elsewhere') {
      return this.remote.link(caller.did, query, seconds)
    }
    await this.blobs.get(caller, query)
    const expiresAt = this.clock.now() + seconds * 1000
    const { did, hasSession } = personOf(caller)
    const asSteward = caller.steward && true
    const content: LinkContent = { did, isRemote: !hasSession, asSteward, query, expiresAt }
    return {
      url: `${this.origin}${BLOB_LINK_PATH}/${this.sealer.seal(PURPOSE, content)}`,
      expiresAt: new Date(expiresAt).toISOString(),
    }
  }

  async follow(token: string): Promise<ReadableBlob> {
    const link = this.sealer.open<LinkContent>(PURPOSE, token)
    if (!link || link.expiresAt <= this.clock.now()) {
      throw forbidden('The link is damaged or has expired', 'LinkExpired')
    }
    const { did, isRemote, asSteward: hasMarkers, query } = link
    // The query holds the confinement of the app that made the link.
    const claimed = { did, hasSession: !isRemote, scopes: EVERYTHING, hasMarkers }
    const reader = await this.authenticator.recheck(claimed)
    return this.blobs.get(await this.stewardships.actAs(reader, query.owner), query)
  }
}
