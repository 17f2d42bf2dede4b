import { type Expression, type RawBuilder, sql } from 'kysely'
import type { Dialect } from '../../store/sql/dialect.js'
import { type Slots, int } from '../../store/sql/statement.js'

/** An app's collections, as arguments for a query that spans collections. */
export interface Confinement {
  isConfined: number
  scopedCollections: string[]
}

export function confinement(collections: string[] | undefined): Confinement {
  return { isConfined: collections ? 1 : 0, scopedCollections: collections ?? [] }
}

export function confinedTo(
  p: Slots<Confinement>,
  collection: Expression<string>,
  dialect: Dialect,
): RawBuilder<boolean> {
  return sql`(${int(p.isConfined)} = 0 or ${collection} in ${dialect.itemsOf(p.scopedCollections)})`
}
