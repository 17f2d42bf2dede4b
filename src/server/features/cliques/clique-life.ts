// How a clique begins and ends, whoever asks for that: a call, an import or a restore.

import { randomUUID } from 'node:crypto'
import { sql } from 'kysely'
import { RANK } from '../../../protocol/roles.js'
import { entriesOfShare } from '../../access/shares.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { upsertRow } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'
import { assertUnused, retireKey } from './chosen-keys.js'
import { type Clique, type NewClique, insertClique, selectClique } from './clique-rows.js'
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
const upsertFormer = upsertRow('former_clique')
const setDeleted = statement((p: Slots<Pick<Clique, 'clique' | 'deletes_records'>>, db) =>
  db
    .updateTable('clique')
    .set({ deleted: 1, deletes_records: p.deletes_records })
    .where(matches(p, 'clique')),
)

export async function createClique(
  ctx: WriteContext,
  members: string[],
  { key, ...details }: Omit<NewClique, 'clique'> & { key?: string } = {},
): Promise<string> {
  if (key !== undefined) await assertUnused(ctx, key)
  const clique = `clique:${ctx.owner}/${key ?? randomUUID()}`
  await insertClique(ctx, { ...details, clique })
  // A steward who makes a clique is in it, as an owner is in theirs.
  const maker = ctx.author ? [{ did: ctx.author, role: RANK.manager }] : []
  await addMembers(ctx, clique, [...members.map((did) => ({ did })), ...maker])
  return clique
}

/** A collection in which a deny names the clique, if there is one. */
export async function collectionDenying(
  { tx, owner, now }: WriteContext,
  clique: string,
): Promise<string | undefined> {
  return (await tx.first(selectDeny, { grantee: clique, owner, now }))?.collection
}

/** The same, for the clique and those that it is nested in. */
export async function collectionDenyingMembers(
  ctx: WriteContext,
  clique: string,
): Promise<string | undefined> {
  for (const reached of (await NestingGraph.of(ctx.tx, ctx.owner)).reachOf(clique)) {
    const collection = await collectionDenying(ctx, reached)
    if (collection) return collection
  }
  return undefined
}

/** Ends every grant to the clique at once. `CliquePurger` removes its rows afterwards, in batches. */
export async function markDeleted(
  ctx: WriteContext,
  { clique }: { clique: string },
  withRecords = false,
): Promise<void> {
  const { tx, owner } = ctx
  await unnestAll(ctx, clique)
  for (const invite of await tx.all(selectInvites, { owner, clique }))
    await tx.run(deleteInvite, invite)
  const name = (await tx.first(selectClique, { clique }))?.name
  const former = { owner, clique, at: ctx.now }
  if (name)
    await tx.run(upsertFormer, { ...former, name: ctx.encrypted('former_clique', former, name) })
  await tx.run(setDeleted, { clique, deletes_records: withRecords ? 1 : 0 })
  await retireKey(ctx, clique)
  ctx.events.push({ kind: 'clique', action: 'delete', clique })
}
