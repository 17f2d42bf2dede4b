/** The limits on the wire. describeServer reports them; the lexicons enforce those on arrays. */
export const LIMITS = {
  jsonBytes: 1_000_000,
  recordDepth: 64,
  granteesPerCall: 100,
  subjectsPerCall: 100,
  membersPerCall: 1000,
  membersPerClique: 100_000,
  writesPerCall: 200,
  recordsPerPage: 500,
  pageBytes: 4_000_000,
  waitersPerAccount: 32,
  nestingDepth: 5,
  nestingsPerAccount: 1000,
  inheritedPerAccount: 20_000,
  invitesPerClique: 100,
} as const

/** Rows per transaction in bulk work, few enough to keep the event loop responsive. */
export const BATCH_ROWS = 200
export const BATCH_BYTES = 1_000_000
