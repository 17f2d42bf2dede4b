import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import { EVERYTHING } from '../../access/callers/scopes.js'
import { route } from '../../access/routing.js'
import { forbidden } from '../../errors.js'
import { BLOB_LINK_PATH } from '../../host/mount.js'
import type { Directory } from '../../peers/directory.js'
import type { Sealer } from '../../util/sealer.js'
import { type BlobLink, type BlobQuery, type ReadableBlob, confineQuery } from './blob-query.js'
import type { BlobReader } from './blob-reader.js'
import type { RemoteBlobs } from './remote-blobs.js'

interface LinkContent {
  did: string
  isRemote: boolean
  query: BlobQuery
  expiresAt: number
}

const PURPOSE = 'blob link'

/** A link stands in for its reader's credentials, never for their access. */
export class BlobLinks {
  constructor(
    private readonly origin: string,
    private readonly sealer: Sealer,
    private readonly authenticator: Authenticator,
    private readonly directory: Directory,
    private readonly blobs: BlobReader,
    private readonly remote: RemoteBlobs,
  ) {}

  async create(caller: Caller, asked: BlobQuery, seconds: number): Promise<BlobLink> {
    const query = confineQuery(caller, asked)
    if ((await route(this.directory, caller, query.owner)) === 'elsewhere') {
      return this.remote.link(caller.did, query, seconds)
    }
    await this.blobs.get(caller, query)
    const expiresAt = Date.now() + seconds * 1000
    const content: LinkContent = { did: caller.did, isRemote: caller.isRemote, query, expiresAt }
    return {
      url: `${this.origin}${BLOB_LINK_PATH}/${this.sealer.seal(PURPOSE, content)}`,
      expiresAt: new Date(expiresAt).toISOString(),
    }
  }

  async follow(token: string): Promise<ReadableBlob> {
    const link = this.sealer.open<LinkContent>(PURPOSE, token)
    if (!link || link.expiresAt <= Date.now()) {
      throw forbidden('The link is damaged or has expired', 'LinkExpired')
    }
    const { did, isRemote, query } = link
    return this.blobs.get(
      await this.authenticator.recheck({ did, isRemote, scopes: EVERYTHING }),
      query,
    )
  }
}
