// The client's waits and batch sizes. Bundlers inline the constants of a file that imports nothing.

export const FIRST_BACKOFF_MS = 500
export const LONGEST_BACKOFF_MS = 8000

/** For the rest of an answer that has begun. */
export const BODY_MS = 60_000
export const PROBE_MS = 20_000
/** A host that lacked Pear, or a feature, is asked again after this long. */
export const RECHECK_MS = 60_000

/** How long a host is asked to hold a poll open. */
export const WAIT_MS = 25_000
export const SHORTEST_IDLE_POLL_MS = 1000
export const LIST_AGAIN_MS = 30_000
export const OLD_HOST_AGAIN_MS = 3000

/** For each owner's host, when the user's own PDS has no Pear to ask them. */
export const OWNER_TIMEOUT_MS = 4500
export const LIST_LIMIT = 500
export const CHANGES_LIMIT = 50

export const BATCH_WRITES = 500
export const BATCH_CHARACTERS = 800_000
export const PUSH_TIMEOUT_MS = 60_000
export const UPLOAD_TIMEOUT_MS = 600_000
/** Someone who keeps typing in one record must still get to see what others do to it. */
export const LONGEST_UNSETTLED_MS = 2000
/** A write that may have arrived waits a week for its owner to turn up again. */
export const GIVE_UP_MS = 604_800_000

/** Past this many changes at once, one sort is cheaper than finding each its place. */
export const FEW_CHANGES = 100
