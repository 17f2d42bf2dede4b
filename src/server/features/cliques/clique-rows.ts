import type { XRPCError } from '@atproto/xrpc-server'
import { cliqueOwner } from '../../../protocol/ids.js'
import { denied, invalid } from '../../errors.js'
import { LIMITS } from '../../limits.js'
import type { OwnerWrite } from '../../store/ledger.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'

export type Clique = Schema['clique']

export interface NewClique {
  clique: string
  name?: string
  madeBy?: string
  stamp?: Stamp
}

export const selectClique = statement((p: Slots<{ clique: string }>, db) =>
  db.selectFrom('clique').selectAll().where(matches(p, 'clique')),
)
const insertCliqueRow = statement((p: Slots<Clique>, db) =>
  db
    .insertInto('clique')
    .values(pick(p, 'clique', 'owner', 'name', 'member_count', 'deleted', 'stamp', 'made_by')),
)
export const updateClique = statement((p: Slots<Clique>, db) =>
  db
    .updateTable('clique')
    .set(pick(p, 'member_count', 'deleted'))
    .where(matches(p, 'clique')),
)
const insertMember = statement((p: Slots<Schema['member']>, db) =>
  db
    .insertInto('member')
    .values(pick(p, 'clique', 'did', 'stamp'))
    .onConflict((conflict) => conflict.doNothing()),
)
const deleteMember = statement((p: Slots<{ clique: string; did: string }>, db) =>
  db.deleteFrom('member').where(matches(p, 'clique', 'did')),
)

export function cliqueNotFound(): XRPCError {
  return invalid('You have no such clique', 'CliqueNotFound')
}

export async function requireOwnClique({ tx, owner }: OwnerWrite, clique: string): Promise<Clique> {
  if (cliqueOwner(clique) !== owner) throw denied()
  const row = await tx.first(selectClique, { clique })
  if (!row || row.deleted) throw cliqueNotFound()
  return row
}

export async function insertClique(
  write: OwnerWrite,
  { clique, name, madeBy = '', stamp = write.stamp }: NewClique,
): Promise<Clique> {
  const { tx, owner } = write
  if (name?.includes('\0')) throw invalid('A clique name cannot hold a NUL character')
  const row: Clique = {
    clique,
    owner,
    name: name ?? null,
    member_count: 1,
    deleted: 0,
    stamp,
    made_by: madeBy,
  }
  await tx.run(insertCliqueRow, row)
  await tx.run(insertMember, { clique, did: owner, stamp })
  write.events.push({ kind: 'clique', action: 'create', clique })
  return row
}

export async function addMembers(
  write: OwnerWrite,
  row: Clique,
  dids: string[],
  stamps?: Map<string, Stamp>,
): Promise<void> {
  const added: string[] = []
  for (const did of dids) {
    const stamp = stamps?.get(did) ?? write.stamp
    if (await write.tx.run(insertMember, { clique: row.clique, did, stamp })) added.push(did)
  }
  if (row.member_count + added.length > LIMITS.membersPerClique) {
    throw invalid(`A clique holds at most ${LIMITS.membersPerClique} members`, 'CliqueFull')
  }
  await write.tx.run(updateClique, { ...row, member_count: row.member_count + added.length })
  write.events.push({ kind: 'members', action: 'add', clique: row.clique, dids: added })
}

export async function removeMembers(write: OwnerWrite, row: Clique, dids: string[]): Promise<void> {
  if (dids.includes(row.owner)) throw invalid('The owner of a clique is always a member')
  const removed: string[] = []
  for (const did of dids) {
    if (await write.tx.run(deleteMember, { clique: row.clique, did })) removed.push(did)
  }
  await write.tx.run(updateClique, { ...row, member_count: row.member_count - removed.length })
  write.events.push({ kind: 'members', action: 'remove', clique: row.clique, dids: removed })
}
