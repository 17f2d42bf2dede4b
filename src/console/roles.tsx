import { ROLES, type Role } from 'pear-pds/client'
import type { JSX } from 'preact'

const MEANINGS: Record<Role, string> = {
  reader: 'reads',
  contributor: 'also adds',
  writer: 'also edits all',
  manager: 'also invites',
}

/** Higher for a role that may do more, and -1 for none. */
export function rank(role?: string): number {
  return ROLES.findIndex((one) => one === role)
}

export function roleName(role = 'reader'): string {
  return role[0]!.toUpperCase() + role.slice(1)
}

export function RoleOptions({
  upTo,
  isExplained,
}: {
  upTo: Role
  isExplained?: boolean
}): JSX.Element {
  return (
    <>
      {ROLES.slice(0, ROLES.indexOf(upTo) + 1).map((role) => (
        <option key={role} value={role}>
          {roleName(role)}
          {isExplained && `: ${MEANINGS[role]}`}
        </option>
      ))}
    </>
  )
}

export function RoleField({ label = 'Role', upTo }: { label?: string; upTo: Role }): JSX.Element {
  return (
    <label>
      {label}
      <select name="role">
        <RoleOptions upTo={upTo} isExplained />
      </select>
    </label>
  )
}
