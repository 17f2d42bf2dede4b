import type { Fields } from '../../../protocol/json.js'
import type { Queried } from '../../../protocol/query.js'
import { formatMicros } from '../../formats/identifiers.js'
import type { Schema } from '../../store/sql/schema.js'

/** Where, by whom and when a record was created. An empty `createdBy` is the owner. */
export interface Origin {
  owner: string
  clique?: string
  createdBy?: string
  receivedAt?: number
}

/** As its readers get it, so that a replica finds the same. */
export function queriedOf(
  { owner, clique, createdBy, receivedAt }: Origin,
  value: Fields,
): Queried {
  return {
    value,
    clique: clique || undefined,
    createdBy: createdBy || owner,
    receivedAt: receivedAt ? formatMicros(receivedAt) : undefined,
  }
}

export type OriginRow = Pick<
  Schema['record'],
  'owner' | 'clique' | 'created_by' | 'received_at' | 'updated_at'
>

export function receivedAtOf(row: Pick<OriginRow, 'received_at' | 'updated_at'>): number {
  return row.received_at || row.updated_at
}

export function queriedOfRow(row: OriginRow, json: string): Queried {
  const origin = { ...row, createdBy: row.created_by, receivedAt: receivedAtOf(row) }
  return queriedOf(origin, JSON.parse(json))
}
