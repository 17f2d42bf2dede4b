import { network } from '../../../../codegen/index.js'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertSomeWrite } from '../../access/callers/scopes.js'
import { Forwarder } from '../../access/forwarder.js'
import { routeWrite } from '../../access/routing.js'
import { Directory } from '../../peers/directory.js'
import type { Reader } from '../../store/sql/database.js'
import { Transactor } from '../../store/transactor.js'
import { purgeDocuments } from '../documents/document-purge.js'
import { configOf, configure } from '../indexes/config.js'
import type { CollectionConfig, Wanted } from '../indexes/config.js'
import type { RecordWriter } from './record-writer.js'
import { purgeSomeVersions } from './version-rows.js'

/** Turns versions and indexes on, and restores and purges versions. */
export class VersionWriter {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
    private readonly records: RecordWriter,
    private readonly forwarder: Forwarder,
  ) {}

  configure(caller: Caller, collection: string, wanted: Wanted): Promise<CollectionConfig> {
    const { did, scopes } = caller
    scopes.assertWrite(collection, 'update')
    return this.transactor.transact(
      did,
      async (ctx) => {
        const { keepVersions } = configOf(await ctx.collection(collection))
        // Keeping fewer destroys history, as a purge does.
        if ((wanted.keepVersions ?? keepVersions) < keepVersions) scopes.assertShare(collection)
        return configure(ctx, collection, wanted)
      },
      { caller },
    )
  }

  async restore(
    caller: Caller,
    key: RecordKey,
    { cid, inClique = false }: { cid: string; inClique?: boolean },
  ): Promise<{ uri: string; cid: string; clique?: string }> {
    const { owner, collection, rkey } = key
    assertSomeWrite(caller.scopes, collection)
    const uri = recordUri(key)
    if ((await routeWrite(this.directory, caller, owner)) === 'here') {
      const restore = { action: 'restore', collection, rkey, cid, inClique } as const
      const [result] = await this.records.applyValid(caller, owner, [restore])
      return { uri, cid, clique: result!.clique }
    }
    const { clique } = await this.forwarder.call(
      network.habitat.repo.restoreVersion.main,
      caller,
      owner,
      {
        body: { repo: owner, collection, rkey, cid, inClique: inClique || undefined },
        needs: inClique ? 'restoreInClique' : 'history',
      },
    )
    return { uri, cid, clique }
  }

  async purge(caller: Caller, collection: string, rkey?: string): Promise<void> {
    const { did, scopes } = caller
    scopes.assertWrite(collection, 'delete')
    scopes.assertShare(collection)
    for (let isLeft = true; isLeft;) {
      isLeft = await this.transactor.transact(
        did,
        async (ctx) => {
          if (await purgeSomeVersions(ctx, collection, rkey)) return true
          ctx.events.push({ kind: 'collection', action: 'purgeVersions', collection, rkey })
          return false
        },
        { caller },
      )
    }
    await purgeDocuments(this.db, this.transactor, { owner: did, collection, rkey }, Infinity, {
      caller,
    })
  }
}
