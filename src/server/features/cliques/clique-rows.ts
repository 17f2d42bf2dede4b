import type { XRPCError } from '@atproto/xrpc-server'
import type { OwnerWrite } from '../../store/ledger.js'
import { logOwnerEvent } from '../audit/events.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { denied, invalid } from '../../errors.js'
import { announceMembers } from '../inbox/outbox.js'
import { LIMITS } from '../../limits.js'
import { cliqueOwner } from '../../../protocol/ids.js'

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
  tx.signal(owner)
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
  await noteMembers(
    write,
    { ...row, member_count: row.member_count + added.length },
    added,
    'addMember',
  )
  await announceMembers(write, row.clique, added)
}

export async function removeMembers(write: OwnerWrite, row: Clique, dids: string[]): Promise<void> {
  if (dids.includes(row.owner)) throw invalid('The owner of a clique is always a member')
  const removed: string[] = []
  for (const did of dids) {
    if (await write.tx.run(deleteMember, { clique: row.clique, did })) removed.push(did)
  }
  const member_count = row.member_count - removed.length
  await noteMembers(write, { ...row, member_count }, removed, 'removeMember')
}

async function noteMembers(
  write: OwnerWrite,
  row: Clique,
  dids: string[],
  action: string,
): Promise<void> {
  await write.tx.run(updateClique, row)
  for (const did of dids) {
    await logOwnerEvent(write, { action, collection: '', uri: row.clique, subject: did })
    // This wakes the member, and those who read what the member grants to this clique.
    write.tx.signal(did)
  }
}
