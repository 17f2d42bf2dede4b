// What makes a queued write take effect once: the last number of each queue, stored with the write.
import { hash } from 'node:crypto'
import { sql } from 'kysely'
import type { Reader, Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { matches, type Slots, statement } from '../../store/sql/statement.js'
import { deleteByKey, selectByKey, upsertRow } from '../../store/sql/tables.js'

export type WriteClient = Schema['write_client']
type Pool = Pick<WriteClient, 'owner' | 'did'>

// A replica starts a queue in each page load that writes.
const CLIENTS_PER_WRITER = 256

export const selectClient = selectByKey('write_client')
const upsertClient = upsertRow('write_client')
const deleteClient = deleteByKey('write_client')

/** The oldest queue within the writer's limit, and the next older one if there is any. */
const selectOldest = statement(
  (p: Slots<Pool>, _, dialect) => sql<Pick<WriteClient, 'owner' | 'id' | 'at'>>`
    select owner, id, at from ${sql.raw(dialect.pinned('write_client_by_writer', 'write_client c'))}
    where ${matches(p, 'owner', 'did')} and ${dialect.via('write_client_by_writer', 'c')}
    order by at desc limit 2 offset ${sql.lit(CLIENTS_PER_WRITER - 1)}`,
)

export function clientId(did: string, client: string): string {
  return hash('sha256', `${did} ${client}`, 'base64url').slice(0, 22)
}

export async function saveClient(tx: Writer, row: WriteClient, old?: WriteClient): Promise<void> {
  await tx.run(upsertClient, row)
  const [, surplus] = old?.did === row.did ? [] : await tx.all(selectOldest, row)
  if (surplus) await tx.run(deleteClient, surplus)
}

/** Whether a queue that was in use at `time` may have had to make room since. */
export async function mayBeForgotten(tx: Reader, pool: Pool, time: number): Promise<boolean> {
  const oldest = await tx.first(selectOldest, pool)
  return oldest !== undefined && oldest.at >= time
}
