import { RANK, type Role, rankOf, roleAt } from '../protocol/roles.js'
import { ownerIn } from './keys.js'
import type { Clique } from './types.js'

/**
 * The user's role for a record, by the cliques of `followCliques`, and so also offline. It is for showing or hiding a
 * button: the host decides, and the owner may have shared the record otherwise. Undefined if it is in none of the cliques.
 */
export function roleFor(
  user: string,
  record: { uri: string; clique?: string } | undefined,
  cliques: Clique[] = [],
): Role | undefined {
  if (!record) return undefined
  const owner = ownerIn(record.uri)
  const isOwners = ({ clique, isSteward, pending }: Clique): boolean =>
    !!(isSteward || pending) && ownerIn(clique) === owner
  if (owner === user || cliques.some(isOwners)) return 'manager'
  const place = cliques.find(({ clique }) => clique === record.clique)
  return place && roleAt(Math.min(rankOf(place.role), RANK.writer))
}
