import { hash } from 'node:crypto'
import type { Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, statement } from '../../store/sql/statement.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'

export type Invite = Schema['invite']

export const MOST_BARRED = 1000

export const selectInvite = selectByKey('invite')
export const selectInvites = statement((p: Slots<{ owner: string; clique: string }>, db) =>
  db
    .selectFrom('invite')
    .selectAll()
    .where(matches(p, 'owner', 'clique'))
    .orderBy('id'),
)
export const deleteInvite = deleteByKey('invite')
const upsertInvite = upsertRow('invite')

export function inviteId(invite: string): string {
  return hash('sha256', invite, 'base64url')
}

export function barredFrom(invite: Pick<Invite, 'barred'>): string[] {
  return JSON.parse(invite.barred)
}

export function isBarred(invite: Invite, did: string): boolean {
  return barredFrom(invite).includes(markOf(did))
}

/** An invite that is spent, or that would have to bar too many, is deleted instead. */
export async function saveInvite(
  tx: Writer,
  invite: Invite,
  alsoBarred: string[] = [],
): Promise<void> {
  const barred = [...new Set([...barredFrom(invite), ...alsoBarred])]
  const isOver = invite.uses >= invite.max_uses || barred.length > MOST_BARRED
  await tx.run(isOver ? deleteInvite : upsertInvite, { ...invite, barred: JSON.stringify(barred) })
}

/** How an invite names someone whom it bars. */
export function markOf(did: string): string {
  return hash('sha256', did, 'base64url').slice(0, 16)
}
