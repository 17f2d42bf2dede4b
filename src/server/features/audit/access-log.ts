import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { type Confinement, confinedTo, confinement } from '../../access/callers/confinement.js'
import { invalidCursor } from '../../errors.js'
import { type Page, parseKeyCursor, toPage } from '../../formats/identifiers.js'
import type { Database } from '../../store/sql/database.js'
import { type Slots, int, matches, statement } from '../../store/sql/statement.js'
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

export class AccessLog {
  constructor(
    private readonly db: Database,
    private readonly reads: ReadLog,
  ) {}

  async list(
    caller: Caller,
    { collection, limit, cursor }: { collection?: string; limit: number; cursor?: string },
  ): Promise<Page<AccessEvent>> {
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
      limit: limit + 1,
    })
    return toPage(rows, limit, (event) => [event.at, event.id])
  }
}
