import { sql } from 'kysely'
import { confinedTo, confinement } from '../auth/confinement.js'
import type { Caller } from '../auth/caller.js'
import type { Database } from '../db/database.js'
import { type Slots, int, matches, statement } from '../db/statement.js'
import { invalidCursor } from '../errors.js'
import { type Page, parseKeyCursor, toPage } from '../identifiers.js'
import type { AccessEvent } from './events.js'
import type { ReadLog } from './read-log.js'
import type { Confinement } from '../auth/confinement.js'

interface Query extends Confinement {
  owner: string
  collection: string
  at: number
  id: string
  limit: number
}

const selectEvents = (isOneCollection: boolean) =>
  statement((p: Slots<Query>, db, dialect) =>
    db
      .selectFrom('access_event')
      .selectAll()
      .where(isOneCollection ? matches(p, 'owner', 'collection') : matches(p, 'owner'))
      .where(confinedTo(p, sql`collection`, dialect))
      .where(sql<boolean>`(at, id) < (${p.at}, ${p.id})`)
      .orderBy('at', 'desc')
      .orderBy('id', 'desc')
      .limit(int(p.limit)),
  )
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
