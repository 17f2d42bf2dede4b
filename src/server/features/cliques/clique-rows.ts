import { RANK } from '../../../protocol/roles.js'
import { assertMayInClique, assertOwnsClique, cliqueNotFound } from '../../access/clique-access.js'
import type { Action } from '../../access/policy.js'
import { invalid } from '../../errors.js'
import { parseCollection } from '../../formats/identifiers.js'
import { isEncryptedName, reading } from '../../store/encryption/store.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank, Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { insertRow, lookupBy, selectByKey } from '../../store/sql/tables.js'
import { WriteContext } from '../../store/write-context.js'

export type Clique = Schema['clique']
export type Member = Schema['member']

export interface CliqueDetails {
  name?: string
  /** Those in which its contributors may create records for it. */
  collections?: string[]
}

export interface NewClique extends CliqueDetails {
  clique: string
  madeBy?: string
  stamp?: Stamp
}

export const selectClique = reading('clique', selectByKey('clique'))
export const lookupClique = reading('clique', lookupBy('clique', ['clique']))
export const selectMember = selectByKey('member')
const insertCliqueRow = insertRow('clique')
const insertOwner = insertRow('member')
const updateDetails = statement((p: Slots<Clique>, db) =>
  db
    .updateTable('clique')
    .set(pick(p, 'name', 'collections', 'stamp', 'revision'))
    .where(matches(p, 'clique')),
)

export function openCollections(row: Pick<Clique, 'collections'>): string[] {
  return JSON.parse(row.collections)
}

export function detailsOf(row: Clique): CliqueDetails {
  const collections = openCollections(row)
  return {
    name: row.name ?? undefined,
    collections: collections.length > 0 ? collections : undefined,
  }
}

export async function requireOwnClique(
  { owner, tx }: WriteContext,
  clique: string,
): Promise<Clique> {
  assertOwnsClique(owner, clique)
  const [row] = await tx.find(lookupClique, { clique })
  if (!row || row.deleted) throw cliqueNotFound()
  return row
}

/** The clique, if the policy lets `did` do this in it. */
export async function cliqueFor(
  tx: Reader,
  clique: string,
  did: string,
  action: Action,
): Promise<{ row: Clique; rank: Rank }> {
  const rank = await assertMayInClique(tx, clique, did, action)
  return { row: (await tx.first(selectClique, { clique }))!, rank }
}

export async function insertClique(ctx: WriteContext, fields: NewClique): Promise<void> {
  const { tx, owner, clock } = ctx
  const { clique, madeBy = '', stamp = ctx.stamp } = fields
  await tx.run(insertCliqueRow, {
    ...withEncryptedName(ctx, clique, columnsOf(fields)),
    clique,
    owner,
    member_count: 1,
    deleted: 0,
    deletes_records: 0,
    stamp,
    made_by: madeBy,
    revision: clock,
  })
  await tx.run(insertOwner, {
    clique,
    did: owner,
    stamp,
    role: RANK.manager,
    direct_role: RANK.manager,
    since: clock,
  })
  ctx.events.push({ kind: 'clique', action: 'create', clique })
}

export async function setDetails(
  ctx: WriteContext,
  row: Clique,
  details: CliqueDetails,
  stamp = ctx.stamp,
): Promise<void> {
  const columns = columnsOf(details)
  await ctx.tx.run(updateDetails, {
    ...row,
    ...withEncryptedName(ctx, row.clique, columns),
    stamp,
    revision: ctx.clock,
  })
  if (columns.name !== row.name || columns.collections !== row.collections)
    ctx.events.push({ kind: 'clique', action: 'update', clique: row.clique })
}

function withEncryptedName<T extends Pick<Clique, 'name'>>(
  ctx: WriteContext,
  clique: string,
  columns: T,
): T {
  const { name } = columns
  if (name && isEncryptedName(name))
    throw invalid('A clique name cannot start with a control character')
  return { ...columns, name: name && ctx.encrypted('clique', { clique }, name) }
}

function columnsOf({
  name,
  collections = [],
}: CliqueDetails): Pick<Clique, 'name' | 'collections'> {
  if (name?.includes('\0')) throw invalid('A clique name cannot hold a NUL character')
  return {
    name: name ?? null,
    collections: JSON.stringify([...new Set(collections.map(parseCollection))]),
  }
}
