// What the status says, as a pure function of how the feed and the senders are doing.
import {
  NoPearAt,
  PearError,
  isHomeRefused,
  isOffline,
  isPearError,
  markOffline,
  needsFixing,
} from '../errors.js'

export interface Health {
  status: 'syncing' | 'live' | 'offline' | 'error'
  error?: unknown
  retryAt?: number
  unreachable: string[]
}

export interface Failure {
  owner: string
  error: unknown
  retryAt?: number
}

export interface FeedReport {
  /** One that is not just an owner's outage. */
  failure?: Failure
  isCaughtUp: boolean
  unreachable: string[]
}

export const SYNCING: Health = { status: 'syncing', unreachable: [] }

/**
 * A failure on the user's side, among those of calls to owners. A request that got no answer at all
 * means that the device or its PDS is away, unless calls to other owners get through.
 */
export function ownFailureAmong(failures: Failure[], isAllFailing: boolean): Failure | undefined {
  const isOwn = ({ error }: Failure): boolean =>
    isPearError(error, 'RateLimitExceeded') || (isAllFailing && isUnanswered(error))
  return failures.find(({ error }) => needsFixing(error)) ?? failures.find(isOwn)
}

/** `sending` has a failure for each owner whose writes are stuck. */
export function healthOf(did: string, feed: FeedReport, sending: Failure[]): Health {
  const own = sending.find(({ owner }) => owner === did)
  const failures = [feed.failure, ownFailureAmong(sending, true), own].filter((one) => !!one)
  const failure = failures.find(({ error }) => mustBeFixed(error)) ?? failures[0]
  const stuck = failure ? [] : sending.map(({ owner }) => owner)
  const unreachable = [...new Set([...feed.unreachable, ...stuck])].sort()
  if (!failure) return { status: feed.isCaughtUp ? 'live' : 'syncing', unreachable }
  const { error, retryAt } = failure
  return { status: mustBeFixed(error) ? 'error' : 'offline', error, retryAt, unreachable }
}

/** For another tab. A copy of an error would lose its own fields. */
export function packHealth({ error, ...health }: Health): Health {
  const {
    status,
    error: name,
    message = `${error}`,
    retryAfterSeconds,
  } = (error ?? {}) as PearError
  return {
    ...health,
    error: error
      ? { status, name, message, retryAfterSeconds, isOffline: isOffline(error) }
      : undefined,
  }
}

export function unpackHealth({ error, ...health }: Health): Health {
  if (!error) return health
  const { status, name, message, retryAfterSeconds } = error as PearError
  const copy = status ? new PearError(status, name, message, retryAfterSeconds) : new Error(message)
  return {
    ...health,
    error: (error as { isOffline?: boolean }).isOffline ? markOffline(copy) : copy,
  }
}

/** Of a failure on the user's side. Their own host forbids a plain app password, and their own home can be closed. */
function mustBeFixed(error: unknown): boolean {
  return (
    needsFixing(error) ||
    isHomeRefused(error) ||
    error instanceof NoPearAt ||
    isPearError(error, 'Forbidden', 'RepoDeactivated', 'RepoTakendown')
  )
}

function isUnanswered(error: unknown): boolean {
  return !(error instanceof PearError) || error.error === 'InvalidResponse'
}
