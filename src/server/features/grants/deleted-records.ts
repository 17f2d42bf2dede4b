// A deleted record has no entries, but remembers its clique so that a restore can grant to that again.
// Whatever would have narrowed that entry must reach this memory too.

import { sql } from 'kysely'
import { BATCH_ROWS } from '../../limits.js'
import { matches, type Slots, statement } from '../../store/sql/statement.js'
import type { WriteContext } from '../../store/write-context.js'

type Key = { owner: string; collection: string; rkey: string; clique: string }

const detachOne = statement(
  (p: Slots<Key>) => sql`
    update version set clique = '' where ${matches(p, 'owner', 'collection', 'rkey')}
      and cid || '' = '' and clique || '' = ${p.clique}`,
)

const detachSome = statement(
  (p: Slots<Key>, _, dialect) => sql`
    update version set clique = '' where (owner, collection, rkey, at) in (
      select owner, collection, rkey, at from ${sql.raw(dialect.pinned('deletion_by_clique', 'version v'))}
      where ${matches(p, 'owner', 'collection', 'clique')} and cid = '' and ${dialect.via('deletion_by_clique', 'v')}
      limit ${sql.lit(BATCH_ROWS)})`,
)

/** Keeps deleted records from returning to the clique. An empty key means a batch of the collection's. Resolves to whether any may be left. */
export async function detachDeleted(
  { tx, owner }: WriteContext,
  { collection, rkey, grantee }: { collection: string; rkey: string; grantee: string },
): Promise<boolean> {
  const count = await tx.run(rkey ? detachOne : detachSome, {
    owner,
    collection,
    rkey,
    clique: grantee,
  })
  return !rkey && count === BATCH_ROWS
}
