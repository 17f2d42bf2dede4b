import { sql } from 'kysely'
import { selectShares } from '../features/cliques/clique-confinement.js'
import { deleteSomeEntries } from '../features/grants/entries.js'
import { BATCH_ROWS } from '../limits.js'
import type { Database } from '../store/sql/database.js'
import { type Slots, matches, statement } from '../store/sql/statement.js'
import type { Transactor } from '../store/transactor.js'

export const deleteSomeMembers = statement(
  (p: Slots<{ clique: string }>) => sql`
    delete from member where clique = ${p.clique} and did in (
      select did from member where clique = ${p.clique} limit ${sql.lit(BATCH_ROWS)})`,
)
const deleteCliqueRow = statement((p: Slots<{ clique: string }>, db) =>
  db.deleteFrom('clique').where(matches(p, 'clique')).where('deleted', '=', 1),
)

export class CliquePurger {
  constructor(
    private readonly db: Database,
    private readonly transactor: Transactor,
  ) {}

  /** Removes what is left of a clique that is marked as deleted: everyone's entries for it, and its members. */
  async purge(clique: string): Promise<void> {
    for (const { owner, collection } of await this.db.all(selectShares, { grantee: clique })) {
      for (const effect of ['allow', 'deny'] as const) {
        const key = { collection, grantee: clique, effect }
        while (await this.transactor.transact(owner, (ctx) => deleteSomeEntries(ctx, key)));
      }
    }
    while (await this.db.write((tx) => tx.run(deleteSomeMembers, { clique }), { isBulk: true }));
    await this.db.write((tx) => tx.run(deleteCliqueRow, { clique }))
  }
}
