/** Each role may do all that those before it may. */
export const ROLES = ['reader', 'contributor', 'writer', 'manager'] as const
export type Role = (typeof ROLES)[number]

/** A role's place on the ladder, which is how the store keeps it. */
export const RANK = { reader: 0, contributor: 1, writer: 2, manager: 3 } as const

/** A role that is missing, or that this release does not know, gives the least. */
export function rankOf(role?: string): number {
  return Math.max(0, ROLES.indexOf(role as Role))
}

export function roleAt(rank: number): Role {
  return ROLES[rank] ?? 'reader'
}
