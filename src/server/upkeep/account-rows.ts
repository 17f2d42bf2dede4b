import { sql } from 'kysely'
import type { RecordKey } from '../../protocol/ids.js'
import type { Invite } from '../features/cliques/invite-rows.js'
import { selectMembers } from '../features/cliques/member-rows.js'
import { type Nesting, selectNestings } from '../features/cliques/nesting-graph.js'
import { type Block, selectBlocks } from '../features/grants/blocks.js'
import { selectCollections } from '../features/records/repo-summary.js'
import { VERSION_HEAD, type VersionHead } from '../features/records/version-rows.js'
import type { WriteClient } from '../features/sync/write-clients.js'
import { BATCH_ROWS } from '../limits.js'
import { reading } from '../store/encryption/store.js'
import { RECORD_HEAD, type RecordHead } from '../store/lookups.js'
import type { Reader } from '../store/sql/database.js'
import type { Schema } from '../store/sql/schema.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import { yieldToEventLoop, chunked } from '../util/async.js'

type After = { owner: string; after: string }

const batch = sql.lit(BATCH_ROWS)

const selectHeads = statement(
  (p: Slots<RecordKey>) => sql<RecordHead>`
    select ${RECORD_HEAD} from record r where ${matches(p, 'owner', 'collection')} and rkey > ${p.rkey}
    order by rkey limit ${batch}`,
)
const selectCliques = reading(
  'clique',
  statement((p: Slots<After>, db, dialect) =>
    db
      .selectFrom('clique')
      .selectAll()
      .where(matches(p, 'owner'))
      .where('deleted', '=', 0)
      .where(dialect.via('clique_by_owner', 'clique'))
      .where('clique', '>', p.after)
      .orderBy('clique')
      .limit(batch),
  ),
)
const selectEntries = statement(
  (p: Slots<RecordKey & { grantee: string }>) => sql<Schema['entry']>`
    select * from entry where ${matches(p, 'owner', 'collection')}
      and (rkey, grantee) > (${p.rkey}, ${p.grantee}) order by rkey, grantee limit ${batch}`,
)
const selectBlobs = statement(
  (p: Slots<After>) => sql<Schema['blob']>`
    select * from blob where owner = ${p.owner} and cid > ${p.after} order by cid limit ${batch}`,
)
const selectInviteRows = statement(
  (p: Slots<{ owner: string; clique: string; id: string }>) => sql<Invite>`
    select * from invite where owner = ${p.owner} and (clique, id) > (${p.clique}, ${p.id}) order by clique, id limit ${batch}`,
)
const selectMutes = statement(
  (p: Slots<After>) => sql<Schema['mute']>`
    select * from mute where owner = ${p.owner} and did > ${p.after} order by did limit ${batch}`,
)

const selectClients = statement(
  (p: Slots<After>) => sql<WriteClient>`
    select * from write_client where owner = ${p.owner} and id > ${p.after} order by id limit ${batch}`,
)

const selectVersionHeads = statement(
  (p: Slots<RecordKey & { at: number }>) => sql<VersionHead>`
    select ${VERSION_HEAD} from version where ${matches(p, 'owner', 'collection')} and (rkey, at) > (${p.rkey}, ${p.at}) order by rkey, at limit ${batch}`,
)

/** Walks what one account owns, in key order and a batch at a time. */
export class AccountRows {
  constructor(
    private readonly db: Reader,
    private readonly owner: string,
  ) {}

  async collections(): Promise<string[]> {
    const rows = await this.db.all(selectCollections, { owner: this.owner })
    return rows.map(({ collection }) => collection)
  }

  records(collection: string): AsyncGenerator<RecordHead[]> {
    const start = { owner: this.owner, collection, rkey: '' }
    return batches((last) => this.db.all(selectHeads, last ?? start))
  }

  entries(collection: string): AsyncGenerator<Schema['entry'][]> {
    const start = { owner: this.owner, collection, rkey: '', grantee: '' }
    return batches((last) => this.db.all(selectEntries, last ?? start))
  }

  versions(collection: string): AsyncGenerator<VersionHead[]> {
    const start = { owner: this.owner, collection, rkey: '', at: 0 }
    return batches((last) => this.db.all(selectVersionHeads, last ?? start))
  }

  cliques(): AsyncGenerator<Schema['clique'][]> {
    return batches((last) =>
      this.db.all(selectCliques, { owner: this.owner, after: last?.clique ?? '' }),
    )
  }

  members(clique: string): AsyncGenerator<Schema['member'][]> {
    return batches((last) =>
      this.db.all(selectMembers, { clique, after: last?.did ?? '', limit: BATCH_ROWS }),
    )
  }

  async *nestings(): AsyncGenerator<Nesting[]> {
    yield* chunked(await this.db.all(selectNestings, { owner: this.owner }), BATCH_ROWS)
  }

  invites(): AsyncGenerator<Invite[]> {
    return batches((last) =>
      this.db.all(selectInviteRows, last ?? { owner: this.owner, clique: '', id: '' }),
    )
  }

  blobs(): AsyncGenerator<Schema['blob'][]> {
    return batches((last) =>
      this.db.all(selectBlobs, { owner: this.owner, after: last?.cid ?? '' }),
    )
  }

  clients(): AsyncGenerator<WriteClient[]> {
    return batches((last) =>
      this.db.all(selectClients, { owner: this.owner, after: last?.id ?? '' }),
    )
  }

  blocks(): AsyncGenerator<Block[]> {
    return batches((last) =>
      this.db.all(selectBlocks, { owner: this.owner, after: last?.did ?? '', limit: BATCH_ROWS }),
    )
  }

  mutes(): AsyncGenerator<Schema['mute'][]> {
    return batches((last) =>
      this.db.all(selectMutes, { owner: this.owner, after: last?.did ?? '' }),
    )
  }
}

async function* batches<T>(next: (last?: NoInfer<T>) => Promise<T[]>): AsyncGenerator<T[]> {
  for (let rows = await next(); ; rows = await next(rows.at(-1))) {
    yield rows
    await yieldToEventLoop()
    if (rows.length < BATCH_ROWS) return
  }
}
