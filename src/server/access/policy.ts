// Who may do what. The rule gives someone's role for a record, and `member` their role in a clique. This says what it allows.

import { RANK } from '../../protocol/roles.js'
import type { Rank } from '../store/sql/schema.js'

/** The rank of someone who has no role. */
export const STRANGER = -1
/** Above every role. It is never stored: in their own cliques an owner is listed as a manager. */
export const OWNER = RANK.manager + 1

/** The lowest rank that may do each thing. */
export const LEAST_RANK = {
  createRecord: RANK.contributor,
  changeOwnRecord: RANK.contributor,
  uploadBlob: RANK.contributor,
  changeOthersRecord: RANK.writer,
  /** Listing them, reading as of a time, and restoring. */
  useVersions: RANK.writer,
  dropOthersVersions: OWNER,
  liftDeny: OWNER,

  readMembers: RANK.reader,
  leaveClique: RANK.reader,
  /** Adding, removing, inviting and setting roles, all below `manager`. */
  manageMembers: RANK.manager,
  manageManagers: OWNER,
  nestCliques: OWNER,
  updateClique: OWNER,
  deleteClique: OWNER,
} as const

/** The highest role that an entry for `anyone` gives, and that a nested clique passes on. */
export const HIGHEST_RANK = { anyone: RANK.contributor, nestedClique: RANK.writer } as const

export type Action = keyof typeof LEAST_RANK

export function may(rank: Rank, action: Action): boolean {
  return rank >= LEAST_RANK[action]
}

/** For what no role allows, so that it is enough to know whose store it is. */
export function mayByOwnership({ isByOwner }: { isByOwner: boolean }, action: Action): boolean {
  return may(isByOwner ? OWNER : STRANGER, action)
}

/** What it takes to give or take this role, by hand or with an invite. */
export function actionOnRole(role: Rank = RANK.reader): Action {
  return role >= RANK.manager ? 'manageManagers' : 'manageMembers'
}
