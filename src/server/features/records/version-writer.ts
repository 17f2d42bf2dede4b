import { configure } from '../indexes/config.js'
import { network } from '../../../../codegen/index.js'
import { type RecordKey, recordUri } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { assertSomeWrite } from '../../access/callers/scopes.js'
import { Forwarder } from '../../access/forwarder.js'
import { routeWrite } from '../../access/routing.js'
import { Directory } from '../../peers/directory.js'
import { Ledger } from '../../store/ledger.js'
import type { CollectionConfig, Wanted } from '../indexes/config.js'
import { commit, RecordWriter } from './record-writer.js'
import type { Restore } from './record-writes.js'
import { purgeSomeVersions } from './version-rows.js'

/** Turns versions and indexes on, and restores and purges versions. */
export class VersionWriter {
  constructor(
    private readonly ledger: Ledger,
    private readonly directory: Directory,
    private readonly records: RecordWriter,
    private readonly forwarder: Forwarder,
  ) {}

  configure(
    { did, scopes }: Caller,
    collection: string,
    wanted: Wanted,
  ): Promise<CollectionConfig> {
    scopes.assertWrite(collection, 'update')
    return this.ledger.write(did, (write) => configure(write, collection, wanted))
  }

  async restore(
    caller: Caller,
    key: RecordKey,
    cid: string,
  ): Promise<{ uri: string; cid: string }> {
    const { owner, collection, rkey } = key
    assertSomeWrite(caller.scopes, collection)
    if ((await routeWrite(this.directory, caller, owner)) === 'elsewhere') {
      const body = { repo: owner, collection, rkey, cid }
      await this.forwarder.call(network.habitat.repo.restoreVersion.main, caller, owner, {
        body,
        needs: 'history',
      })
    } else {
      const restore: Restore = { action: 'restore', collection, rkey, cid }
      await this.records.transact(caller, owner, [restore], async (write, judge) =>
        commit(write, caller, await judge.plan(restore)),
      )
    }
    return { uri: recordUri(key), cid }
  }

  async purge({ did, scopes }: Caller, collection: string, rkey?: string): Promise<void> {
    scopes.assertWrite(collection, 'delete')
    scopes.assertShare(collection)
    for (let isLeft = true; isLeft;) {
      isLeft = await this.ledger.write(did, async (write) => {
        if (await purgeSomeVersions(write, collection, rkey)) return true
        write.events.push({ kind: 'collection', action: 'purgeVersions', collection, rkey })
        return false
      })
    }
  }
}
