import { sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import type { Reader } from '../../store/sql/database.js'
import type { Dialect } from '../../store/sql/dialect.js'
import { int, matches, type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import { pacer } from '../../util/async.js'

/** For each actor in one owner's log, so that nobody's events push out anyone else's. */
export const EVENTS_PER_ACTOR = 100_000

type Actor = { owner: string; actor: string }
type Place = { at: number; id: string }

const byActor = (dialect: Dialect) =>
  sql`${sql.raw(dialect.pinned('access_event_by_actor', 'access_event e'))}
    where ${dialect.via('access_event_by_actor', 'e')}`

const selectAnyBeyond = statement(
  (p: Slots<{ owner: string; keep: number }>) => sql`
    select at from access_event where owner = ${p.owner} order by at limit 1 offset ${int(p.keep)}`,
)

const selectNextActor = statement(
  (p: Slots<Actor>, _, dialect) => sql<Actor>`
    select owner, actor from ${byActor(dialect)} and owner = ${p.owner} and actor > ${p.actor}
    order by actor limit 1`,
)

const selectNewestBeyond = statement(
  (p: Slots<Actor & { keep: number }>, _, dialect) => sql<Place>`
    select at, id from ${byActor(dialect)} and ${matches(p, 'owner', 'actor')}
    order by at desc, id desc limit 1 offset ${int(p.keep)}`,
)

const deleteSomeUpTo = statement(
  (p: Slots<Actor & Place>, _, dialect) => sql`
    delete from access_event where (owner, at, id) in (
      select owner, at, id from ${byActor(dialect)} and ${matches(p, 'owner', 'actor')}
        and (at, id) <= (${p.at}, ${p.id}) limit ${sql.lit(BATCH_ROWS)})`,
)

/** Drops the oldest events of each actor who has too many. */
export async function trimAccessLog(
  db: Reader,
  transactor: Transactor,
  owner: string,
): Promise<void> {
  const keep = EVENTS_PER_ACTOR
  if (!(await db.first(selectAnyBeyond, { owner, keep }))) return
  const pause = pacer()
  let actor = await db.first(selectNextActor, { owner, actor: '' })
  for (; actor; actor = await db.first(selectNextActor, actor)) {
    const edge = await db.first(selectNewestBeyond, { ...actor, keep })
    const surplus = edge && { ...actor, ...edge }
    if (surplus)
      while (await transactor.transact(owner, ({ tx }) => tx.run(deleteSomeUpTo, surplus)));
    await pause()
  }
}
