// How a clique begins and ends, whoever asks for that: a call, an import or a restore.

import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { entriesOfShare } from '../../access/shares.js'
import { OwnerWrite } from '../../store/owner-write.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { type NewClique, insertClique } from './clique-rows.js'
import { deleteInvite, selectInvites } from './invite-rows.js'
import { addMembers } from './member-rows.js'
import { NestingGraph } from './nesting-graph.js'
import { unnestAll } from './nesting-rows.js'

const selectDeny = statement(
  (p: Slots<{ grantee: string; owner: string; now: number }>, _, dialect) => {
    const denies = sql`${entriesOfShare(dialect)} and e.effect = 'deny' and (e.expires_at is null or e.expires_at > ${p.now})`
    return sql<{ collection: string }>`
    select s.collection from share s
    where ${matches(p, 'grantee', 'owner')} and ${dialect.via('share_by_grantee', 's')} and ${dialect.hasRow(denies)}
    limit 1`
  },
)
const setDeleted = statement((p: Slots<{ clique: string }>, db) =>
  db.updateTable('clique').set({ deleted: 1 }).where(matches(p, 'clique')),
)

export async function createClique(
  write: OwnerWrite,
  members: string[],
  details: Omit<NewClique, 'clique'> = {},
): Promise<string> {
  const clique = `clique:${write.owner}/${randomUUID()}`
  await insertClique(write, { ...details, clique })
  await addMembers(
    write,
    clique,
    members.map((did) => ({ did })),
  )
  return clique
}

/** A collection in which a deny names the clique, if there is one. */
export async function collectionDenying(
  { tx, owner, now }: OwnerWrite,
  clique: string,
): Promise<string | undefined> {
  return (await tx.first(selectDeny, { grantee: clique, owner, now }))?.collection
}

/** The same, for the clique and those that it is nested in. */
export async function collectionDenyingMembers(
  write: OwnerWrite,
  clique: string,
): Promise<string | undefined> {
  for (const reached of (await NestingGraph.of(write.tx, write.owner)).reachOf(clique)) {
    const collection = await collectionDenying(write, reached)
    if (collection) return collection
  }
  return undefined
}

/** Ends every grant to the clique at once. `CliquePurger` removes its rows afterwards, in batches. */
export async function markDeleted(
  write: OwnerWrite,
  { clique }: { clique: string },
): Promise<void> {
  const { tx, owner } = write
  await unnestAll(write, clique)
  for (const invite of await tx.all(selectInvites, { owner, clique }))
    await tx.run(deleteInvite, invite)
  await tx.run(setDeleted, { clique })
  write.events.push({ kind: 'clique', action: 'delete', clique })
}
