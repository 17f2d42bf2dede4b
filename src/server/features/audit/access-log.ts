import { sql } from 'kysely'
import { cliqueOwner, isClique, splitRecordUri } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { invalidCursor } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import { reading } from '../../store/encryption/store.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
import { selectByKey } from '../../store/sql/tables.js'
import { pacer } from '../../util/async.js'
import type { AccessEvent } from './events.js'
import type { ReadLog } from './read-log.js'

interface Query extends Confinement {
  owner: string
  collection: string
  at: number
  id: string
  limit: number
}

const selectEvents = (isOneCollection: boolean) =>
  statement((p: Slots<Query>, _, dialect) => {
    const index = 'access_event_by_collection'
    const from = isOneCollection
      ? sql`${sql.raw(dialect.pinned(index, 'access_event e'))}
          where ${matches(p, 'owner', 'collection')} and ${dialect.via(index, 'e')}`
      : sql`access_event where ${matches(p, 'owner')}`
    return sql<AccessEvent>`
      select * from ${from} and ${confinedTo(p, sql`collection`, dialect)}
        and (at, id) < (${p.at}, ${p.id})
      order by at desc, id desc limit ${int(p.limit)}`
  })
const selectAll = selectEvents(false)
const selectOfCollection = selectEvents(true)

const selectName = reading(
  'clique',
  statement(
    (p: Slots<{ clique: string }>) => sql<{ owner: string; name: string | null }>`
      select owner, name from clique where clique = ${p.clique} and deleted = 0`,
  ),
)
const selectFormerName = reading('former_clique', selectByKey('former_clique'))

/** How many events one call looks through for those of a person or a record. */
const SEARCHED = 2000

interface Filter {
  collection?: string
  did?: string
  uri?: string
}

export class AccessLog {
  constructor(
    private readonly db: Database,
    private readonly reads: ReadLog,
  ) {}

  async list(
    caller: Caller,
    { did, uri, limit, cursor, ...filter }: Filter & { limit: number; cursor?: string },
  ): Promise<Page<AccessEvent>> {
    const collection = filter.collection ?? splitRecordUri(uri ?? '')?.collection
    const searched = did || uri ? SEARCHED : limit
    if (collection) caller.scopes.assertRead(collection)
    const [at = '', id = ''] = parseKeyCursor(cursor, 2)
    if (cursor !== undefined && !/^\d{1,15}$/.test(at)) throw invalidCursor()
    await this.reads.flush()
    const rows = await this.db.all(collection ? selectOfCollection : selectAll, {
      ...confinement(caller.scopes.collections),
      owner: caller.did,
      collection: collection ?? '',
      at: at ? Number(at) : Number.MAX_SAFE_INTEGER,
      id,
      limit: searched + 1,
    })
    const keyOf = (event: AccessEvent): unknown[] => [event.at, event.id]
    const { items, cursor: end } = toPage(rows, searched, keyOf)
    const names = (event: AccessEvent, wanted?: string): boolean =>
      !wanted || [event.actor, event.subject, event.uri].includes(wanted)
    const page = toPage(
      items.filter((event) => names(event, did) && names(event, uri)),
      limit,
      keyOf,
    )
    return { ...page, cursor: page.cursor ?? end }
  }

  /** Of the owner's cliques that the events mention. */
  async cliqueNames(
    { did: owner, scopes }: Caller,
    events: AccessEvent[],
  ): Promise<{ clique: string; name?: string; isDeleted?: true }[]> {
    // A clique that was once granted in an app's collection may be none of that app's business now.
    if (scopes.collections) return []
    const mentioned = new Set(events.flatMap(({ uri, subject }) => [uri, subject ?? '']))
    const cliques = []
    const pause = pacer()
    for (const clique of mentioned) {
      if (!isClique(clique) || cliqueOwner(clique) !== owner) continue
      const present = await this.db.first(selectName, { clique })
      const row = present ?? (await this.db.first(selectFormerName, { owner, clique }))
      cliques.push({
        clique,
        name: row?.name ?? undefined,
        isDeleted: present ? undefined : (true as const),
      })
      await pause()
    }
    return cliques
  }
}
