/**
 * Where Pear reads the time of day: for expiries, grace periods, history, holds, invites, links,
 * the retries of notices and the age of an account's status. Timeouts, rate limits and the lives
 * of tokens stay on real time.
 */
export interface Clock {
  /** Milliseconds since 1970, as `Date.now()` gives. */
  now(): number
}

export const systemClock: Clock = { now: () => Date.now() }
