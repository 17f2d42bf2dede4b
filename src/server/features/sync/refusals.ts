// A queue's stored refusals. A message may quote the refused value, so it is encrypted as records are.

import { sql } from 'kysely'
import { ENCRYPTED } from '../../store/encryption/account-key.js'
import type { Store } from '../../store/encryption/store.js'
import { type Slots, statement } from '../../store/sql/statement.js'
import type { Transactor } from '../../store/transactor.js'
import type { WriteContext } from '../../store/write-context.js'
import { saveClient, type WriteClient } from './write-clients.js'

export interface Refusal {
  n: number
  error: string
  message: string
}

/** One that came in an export has no message, and after a lost key none that opens. */
type Stored = Omit<Refusal, 'message'> & { message?: string; encrypted?: string }

const selectPlain = statement(
  (p: Slots<{ owner: string }>) => sql<WriteClient>`
    select * from write_client where owner = ${p.owner} and refused like '%"message":%' limit 10`,
)

function placeOf({ owner, id }: WriteClient, n: number): string {
  return `write_client ${owner} ${id} ${n}`
}

export function readRefusals({ key }: WriteContext, row: WriteClient): Refusal[] {
  return (JSON.parse(row.refused) as Stored[]).map(({ n, error, message, encrypted }) => ({
    n,
    error,
    message:
      (key && encrypted?.startsWith(ENCRYPTED + key.id)
        ? key.decrypt(placeOf(row, n), encrypted)
        : message) ?? 'The host refused this write, and no longer knows why',
  }))
}

export function storedRefusals(
  { key }: WriteContext,
  row: WriteClient,
  refusals: Refusal[],
): string {
  const stored = refusals.map(({ n, error, message }): Stored =>
    key ? { n, error, encrypted: key.encrypt(placeOf(row, n), message) } : { n, error, message },
  )
  return JSON.stringify(stored)
}

/** For those from before the account had a key, or from a release that stored them plain. */
export async function encryptRefusals(
  db: Store,
  transactor: Transactor,
  owner: string,
): Promise<void> {
  while (db.vault.fingerprint && (await db.first(selectPlain, { owner }))) {
    await transactor.transact(owner, async (ctx) => {
      for (const row of await ctx.tx.all(selectPlain, { owner })) {
        const refused = storedRefusals(ctx, row, readRefusals(ctx, row))
        await saveClient(ctx.tx, { ...row, refused }, row)
      }
    })
  }
}
