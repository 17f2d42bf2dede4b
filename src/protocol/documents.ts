/** The most bytes in one update or snapshot of a document. In base64, that fits in a message. */
export const UPDATE_BYTES = 700_000
export const UPDATES_PER_CALL = 100

/** The most bytes in one session's state, as JSON. */
export const PRESENCE_BYTES = 2000
/** A session that has not set its state for this long is gone. */
export const PRESENCE_MS = 25_000
