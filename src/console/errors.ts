// Each browser has its own words for a request that got no answer.
const NO_ANSWER = /Failed to fetch|NetworkError|Load failed/

/** Why something failed, in a person's words. */
export function explain(error: Error): string {
  const isUnanswered = [error, error.cause].some((one) => NO_ANSWER.test(String(one)))
  return isUnanswered || !navigator.onLine
    ? 'The server did not answer. Check your connection, and try again.'
    : error.message
}
