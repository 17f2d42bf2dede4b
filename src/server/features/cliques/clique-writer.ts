import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { entriesOfShare } from '../../access/shares.js'
import { invalid } from '../../errors.js'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { concernsApp } from './clique-confinement.js'
import {
  type Clique,
  type NewClique,
  addMembers,
  cliqueNotFound,
  insertClique,
  removeMembers,
  requireOwnClique,
  updateClique,
} from './clique-rows.js'

export const selectGrantedCollections = statement(
  (p: Slots<{ grantee: string; owner: string }>, db, dialect) =>
    db
      .selectFrom('share')
      .select('collection')
      .where(matches(p, 'grantee', 'owner'))
      .where(dialect.via('share_by_grantee', 'share')),
)
const selectDeny = statement(
  (p: Slots<{ grantee: string; owner: string; now: number }>, _, dialect) => {
    const denies = sql`${entriesOfShare(dialect)}
      and e.effect = 'deny' and (e.expires_at is null or e.expires_at > ${p.now})`
    return sql<{ collection: string }>`
      select s.collection from share s
      where ${matches(p, 'grantee', 'owner')} and ${dialect.via('share_by_grantee', 's')}
        and ${dialect.hasRow(denies)}
      limit 1`
  },
)
export const selectShares = statement(
  (p: Slots<{ grantee: string }>, _, dialect) => sql<{ owner: string; collection: string }>`
    select s.owner, s.collection from share s ${dialect.lookUp('account a', sql`a.owner = s.owner`)}
    where s.grantee = ${p.grantee} and ${dialect.via('share_by_grantee', 's')} and a.erasing = 0`,
)
export async function createClique(
  write: OwnerWrite,
  members: string[],
  details: Pick<NewClique, 'name' | 'madeBy'> = {},
): Promise<string> {
  const clique = `clique:${write.owner}/${randomUUID()}`
  const row = await insertClique(write, { ...details, clique })
  await addMembers(write, row, members)
  return row.clique
}

/** A collection in which a deny names the clique, if there is one. */
export async function collectionDenying(
  { tx, owner, now }: OwnerWrite,
  clique: string,
): Promise<string | undefined> {
  return (await tx.first(selectDeny, { grantee: clique, owner, now }))?.collection
}

/** Ends every grant to the clique at once. `CliquePurger` removes its rows afterwards, in batches. */
export async function markDeleted(write: OwnerWrite, row: Clique): Promise<void> {
  await write.tx.run(updateClique, { ...row, deleted: 1 })
  write.events.push({ kind: 'clique', action: 'delete', clique: row.clique })
}

export class CliqueWriter {
  constructor(private readonly ledger: Ledger) {}

  create(caller: Caller, members: string[], name?: string): Promise<string> {
    return this.ledger.write(caller.did, (write) =>
      createClique(write, members, { name, madeBy: caller.scopes.app }),
    )
  }

  addMembers(caller: Caller, clique: string, dids: string[]): Promise<void> {
    return this.#change(caller, clique, (write, row) => addMembers(write, row, dids))
  }

  removeMembers(caller: Caller, clique: string, dids: string[]): Promise<void> {
    return this.#change(caller, clique, (write, row) => removeMembers(write, row, dids))
  }

  async delete(caller: Caller, clique: string): Promise<void> {
    await this.#change(caller, clique, async (write, row) => {
      const collection = await collectionDenying(write, clique)
      if (collection) {
        throw invalid(
          `A deny in ${collection} names this clique, so deleting it would widen access. Lift the deny first`,
          'CliqueInUse',
        )
      }
      await markDeleted(write, row)
    })
  }

  #change(
    caller: Caller,
    clique: string,
    change: (write: OwnerWrite, row: Clique) => Promise<void>,
  ): Promise<void> {
    return this.ledger.write(caller.did, async (write) => {
      const row = await requireOwnClique(write, clique)
      if (!(await concernsApp(write.tx, caller, row))) throw cliqueNotFound()
      // Otherwise an app could open a collection outside its scopes by adding a member.
      const granted = caller.scopes.app
        ? await write.tx.all(selectShares, { grantee: clique })
        : await write.tx.all(selectGrantedCollections, { grantee: clique, owner: caller.did })
      for (const { collection } of granted) caller.scopes.assertShare(collection)
      // An app that may read everything sees every clique, but one with no grant is not its to change.
      if (caller.scopes.app && granted.length === 0 && row.made_by !== caller.scopes.app)
        caller.scopes.assertShare('*')
      await change(write, row)
    })
  }
}
