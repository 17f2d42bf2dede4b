import { sql } from 'kysely'
import { selectShares } from '../features/cliques/clique-confinement.js'
import { deleteSomeEntries } from '../features/grants/entries.js'
import type { HookRunner } from '../features/hooks/hook-runner.js'
import { deleteRecordsOf } from '../features/records/clique-records.js'
import { BATCH_ROWS } from '../limits.js'
import type { Database } from '../store/sql/database.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import type { Transactor } from '../store/transactor.js'

export const deleteSomeMembers = statement(
  (p: Slots<{ clique: string }>) => sql`
    delete from member where clique = ${p.clique} and did in (
      select did from member where clique = ${p.clique} limit ${sql.lit(BATCH_ROWS)})`,
)
const selectDeletedCliques = statement((p: Slots<{ owner: string }>, db, dialect) =>
  db
    .selectFrom('clique')
    .select('clique')
    .where(matches(p, 'owner'))
    .where(dialect.via('clique_by_owner', 'clique'))
    .where('deleted', '=', 1),
)
const selectDeletesRecords = statement((p: Slots<{ clique: string }>, db) =>
  db
    .selectFrom('clique')
    .select('owner')
    .where(matches(p, 'clique'))
    .where('deletes_records', '=', 1),
)
const deleteCliqueRow = statement((p: Slots<{ clique: string }>, db) =>
  db.deleteFrom('clique').where(matches(p, 'clique')).where('deleted', '=', 1),
)

export class CliquePurger {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
    private readonly hooks: HookRunner,
  ) {}

  /** Finishes the purges that a crash or a failure has cut short. */
  async purgeAll(owner: string): Promise<void> {
    for (const { clique } of await this.db.all(selectDeletedCliques, { owner }))
      await this.purge(clique)
  }

  /** Removes what is left of a clique that is marked as deleted: its records if they go too, everyone's entries for it, and its members. */
  async purge(clique: string): Promise<void> {
    const { db, transactor, hooks } = this
    const row = await db.first(selectDeletesRecords, { clique })
    for (const { owner, collection } of await db.all(selectShares, { grantee: clique })) {
      // First, since the entries are how its records are found.
      if (owner === row?.owner)
        await deleteRecordsOf({ owner, collection, clique }, { db, transactor, hooks })
      for (const effect of ['allow', 'deny'] as const) {
        const key = { collection, grantee: clique, effect }
        while (await this.transactor.transact(owner, (ctx) => deleteSomeEntries(ctx, key)));
      }
    }
    while (await this.db.write((tx) => tx.run(deleteSomeMembers, { clique }), { isBulk: true }));
    await this.db.write((tx) => tx.run(deleteCliqueRow, { clique }))
  }
}
