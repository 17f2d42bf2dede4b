import { XRPCError } from '@atproto/xrpc-server'
import { cliqueOwner } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import { denied, invalid } from '../../errors.js'
import { parseCollection } from '../../formats/identifiers.js'
import { isSealedName, reading } from '../../store/encryption/store.js'
import { OwnerTurn } from '../../store/owner-turn.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import type { Rank, Schema, Stamp } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { insertRow, lookupBy, selectByKey } from '../../store/sql/tables.js'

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
const lookupClique = reading('clique', lookupBy('clique', ['clique']))
export const selectMember = selectByKey('member')
const insertCliqueRow = insertRow('clique', [
  'clique',
  'owner',
  'name',
  'member_count',
  'deleted',
  'stamp',
  'made_by',
  'collections',
  'revision',
])
const insertOwner = insertRow('member', ['clique', 'did', 'stamp', 'role', 'direct_role', 'since'])
const updateDetails = statement((p: Slots<Clique>, db) =>
  db
    .updateTable('clique')
    .set(pick(p, 'name', 'collections', 'stamp', 'revision'))
    .where(matches(p, 'clique')),
)

export function cliqueNotFound(): XRPCError {
  return invalid('You have no such clique', 'CliqueNotFound')
}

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

export function readClique(turn: OwnerTurn, clique: string): Promise<Clique | undefined> {
  return turn.once(clique, async () => (await turn.tx.find(lookupClique, { clique }))[0])
}

export async function requireOwnClique(
  { owner, turn }: OwnerWrite,
  clique: string,
): Promise<Clique> {
  if (cliqueOwner(clique) !== owner) throw denied()
  const row = await readClique(turn, clique)
  if (!row || row.deleted) throw cliqueNotFound()
  return row
}

/** To anyone but the owner, a clique in which they lack the role looks like one that does not exist. */
export async function requireRole(
  tx: Reader,
  clique: string,
  did: string,
  least: Rank,
): Promise<Clique> {
  const row = await tx.first(selectClique, { clique })
  const member = row?.deleted === 0 && (await tx.first(selectMember, { clique, did }))
  if (member && member.role >= least) return row
  throw noSuchClique(clique, did)
}

export function noSuchClique(clique: string, did: string): XRPCError {
  return cliqueOwner(clique) === did ? cliqueNotFound() : denied()
}

export async function insertClique(write: OwnerWrite, fields: NewClique): Promise<void> {
  const { tx, owner, clock } = write
  const { clique, madeBy = '', stamp = write.stamp } = fields
  await tx.run(insertCliqueRow, {
    ...withSealedName(write, clique, columnsOf(fields)),
    clique,
    owner,
    member_count: 1,
    deleted: 0,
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
  write.events.push({ kind: 'clique', action: 'create', clique })
}

export async function setDetails(
  write: OwnerWrite,
  row: Clique,
  details: CliqueDetails,
  stamp = write.stamp,
): Promise<void> {
  const columns = columnsOf(details)
  await write.tx.run(updateDetails, {
    ...row,
    ...withSealedName(write, row.clique, columns),
    stamp,
    revision: write.clock,
  })
  if (columns.name !== row.name || columns.collections !== row.collections)
    write.events.push({ kind: 'clique', action: 'update', clique: row.clique })
}

function withSealedName<T extends Pick<Clique, 'name'>>(
  write: OwnerWrite,
  clique: string,
  columns: T,
): T {
  const { name } = columns
  if (name && isSealedName(name))
    throw invalid('A clique name cannot start with a control character')
  return { ...columns, name: name && write.sealed('clique', { clique }, name) }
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
