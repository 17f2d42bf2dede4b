import type { Dialect } from '../sql/dialect.js'
import { index } from './ddl.js'

/** A list then finds in the index all that the rule asks of an entry. */
export default function expiryInGranteeIndex(dialect: Dialect): string[] {
  return [
    'drop index entry_by_grantee',
    index(
      dialect,
      'entry_by_grantee',
      'entry (grantee, owner, collection, effect, rkey, expires_at)',
    ),
  ]
}
