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
  stewardsPerHome: 20,
} as const

/** Rows per transaction in bulk work, few enough to keep the event loop responsive. */
export const BATCH_ROWS = 200
export const BATCH_BYTES = 1_000_000

/** From this size on, a value is enough work to wait for a turn of its own. */
export const LARGE_BYTES = 64_000

/** How many costly reads of one account run at once. Half of the connections read, and it leaves most of those. */
export function readsPerAccount(connections: number): number {
  return Math.min(3, Math.ceil(connections / 8))
}
