import { sql } from 'kysely'
import { network } from '../../../../codegen/index.js'
import type { Plain } from '../../../protocol/plain.js'
import type { Caller } from '../../access/callers/caller.js'
import { isInScope } from '../../access/callers/scopes.js'
import { entriesOfShare } from '../../access/shares.js'
import { upstreamFailure } from '../../errors.js'
import type { Host } from '../../host/host.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import type { AccountLimiter } from '../../util/account-limiter.js'
import { pacer } from '../../util/async.js'
import { allowedGrantees } from '../grants/grant-reader.js'
import { type CollectionConfig, configOf } from '../indexes/config.js'

export interface CollectionSummary {
  nsid: string
  recordCount: number
  /** Microseconds. */
  touchedAt: number
  grantees: string[]
  config: CollectionConfig
}

export const selectCollections = statement((p: Slots<{ owner: string }>, db) =>
  db.selectFrom('collection').selectAll().where(matches(p, 'owner')).orderBy('collection'),
)

const selectSomeCollections = statement((p: Slots<{ owner: string; after: string }>, db) =>
  db
    .selectFrom('collection')
    .selectAll()
    .where(matches(p, 'owner'))
    .where('collection', '>', p.after)
    .orderBy('collection')
    .limit(sql.lit(BATCH_ROWS)),
)

/** In batches, since an account can have as many collections as records. */
export async function* collectionsOf(
  db: Reader,
  owner: string,
): AsyncGenerator<Schema['collection']> {
  const pause = pacer()
  for (let after: string | undefined = ''; after !== undefined;) {
    const rows: Schema['collection'][] = await db.all(selectSomeCollections, { owner, after })
    for (const row of rows) {
      yield row
      await pause()
    }
    after = rows[BATCH_ROWS - 1]?.collection
  }
}

const selectWriters = statement((p: Slots<{ owner: string }>, db) =>
  db
    .selectFrom('writer')
    .select(['did', 'bytes'])
    .where(matches(p, 'owner'))
    .orderBy('bytes', 'desc')
    .orderBy('did')
    .limit(sql.lit(1000)),
)
// An app may make a clique for each record.
const MOST_RECORD_GRANTEES = 1000

const selectGrantees = statement(
  (p: Slots<{ owner: string; collection: string; now: number }>, _, dialect) => {
    const allows = sql`${entriesOfShare(dialect)}
    and e.effect = 'allow' and (e.expires_at is null or e.expires_at > ${p.now})`
    return sql<{ grantee: string }>`
    select s.grantee from share s where ${matches(p, 'owner', 'collection')} and ${dialect.hasRow(allows)}
    order by s.grantee limit ${sql.lit(MOST_RECORD_GRANTEES)}`
  },
)

/** Tells owners what they hold. */
export class RepoSummary {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly host: Pick<Host, 'accounts' | 'identities'>,
    private readonly limiter: AccountLimiter,
  ) {}

  async identity({ did }: Caller): Promise<{
    handle: string
    didDoc: Record<string, unknown>
    handleIsCorrect: boolean
  }> {
    const handle = (await this.host.accounts.get(did))?.handle ?? 'handle.invalid'
    let identity = await this.host.identities.resolve(did).catch(() => undefined)
    if (identity?.handle !== handle) {
      identity = await this.host.identities.resolve(did, true).catch(() => identity)
    }
    if (!identity) throw upstreamFailure('Your DID document cannot be resolved')
    return { handle, didDoc: identity.document, handleIsCorrect: identity.handle === handle }
  }

  collections(caller: Caller): Promise<CollectionSummary[]> {
    return this.limiter.run(caller.did, () => this.#summaries(caller))
  }

  async #summaries({ did: owner, scopes }: Caller): Promise<CollectionSummary[]> {
    const summaries: CollectionSummary[] = []
    for await (const row of collectionsOf(this.db, owner)) {
      const { collection, record_count, touched_at, config } = row
      if ((record_count === 0 && !config) || !isInScope(scopes.collections, collection)) continue
      const onCollection = await allowedGrantees(
        this.db,
        { owner, collection, rkey: '' },
        this.transactor.clock.now(),
        owner,
      )
      const onRecords = await this.db.all(selectGrantees, {
        owner,
        collection,
        now: this.transactor.clock.now(),
      })
      const grantees = [...new Set([...onCollection, ...onRecords].map(({ grantee }) => grantee))]
      summaries.push({
        nsid: collection,
        recordCount: record_count,
        touchedAt: touched_at,
        config: configOf({ config }),
        grantees,
      })
    }
    return summaries
  }

  async usage({
    did: owner,
    scopes,
  }: Caller): Promise<Plain<network.habitat.repo.describeRepo.Usage>> {
    const { bytes, limits } = await this.transactor.usage(owner)
    // They may have written in collections that a confined app knows nothing of.
    const writers = scopes.collections ? [] : await this.db.all(selectWriters, { owner })
    return {
      bytes,
      quota: limits.quota,
      ...(writers.length > 0 && { writers, writerLimit: limits.perWriter }),
    }
  }
}
