/** The refusals that an app is likely to handle. docs/api.md has each method's, and a newer host may have more. */
export type ErrorName =
  | 'BatchTooLarge'
  | 'BlobNotFound'
  | 'BlobTooLarge'
  | 'CliqueFull'
  | 'CliqueInUse'
  | 'CliqueNotFound'
  | 'CollectionNotInHome'
  | 'DocumentReset'
  | 'ExpiredToken'
  | 'Forbidden'
  | 'HomeLimitExceeded'
  | 'HomeNotFound'
  | 'HomesOff'
  | 'HostTooOld'
  | 'HostWithoutPear'
  | 'IndexNeeded'
  | 'InvalidInvite'
  | 'InvalidMimeType'
  | 'InvalidRequest'
  | 'InvalidSwap'
  | 'OutcomeUnknown'
  | 'PayloadTooLarge'
  | 'PdsNotAdmitted'
  | 'QuotaExceeded'
  | 'RateLimitExceeded'
  | 'RecordAlreadyExists'
  | 'RecordNotFound'
  | 'RefusedByHost'
  | 'RepoDeactivated'
  | 'RepoNotFound'
  | 'RepoTakendown'
  | 'RoomFull'
  | 'ScopeMissing'
  | 'UpstreamFailure'
  | 'VersionNotFound'
  | 'WriterLimitExceeded'
  | (string & {})

/** A refusal. `error` is the name from the lexicon, such as `InvalidSwap`. */
export class PearError extends Error {
  override readonly name = 'PearError'
  declare readonly status: number
  declare readonly error: ErrorName
  /** From a 429: how long the host asks to be left alone. */
  declare readonly retryAfterSeconds?: number

  constructor(status: number, error: string, message: string, retryAfterSeconds?: number) {
    super(message)
    Object.assign(this, { status, error, retryAfterSeconds })
  }
}

/** Whether it is a refusal with one of these names. */
export function isPearError(error: unknown, ...names: ErrorName[]): error is PearError {
  return error instanceof PearError && names.includes(error.error)
}

// Marked and not wrapped, so that a program still gets the very error that its `fetch` threw.
const unanswered = new WeakSet<object>()

export function markOffline<T>(error: T): T {
  if (error instanceof Object && !(error instanceof PearError)) unanswered.add(error)
  return error
}

/** Whether a request got no answer at all, or none in time. The call may or may not have taken effect. */
export function isOffline(error: unknown): error is Error {
  return unanswered.has(error as object)
}

export function isSessionError(error: unknown): error is PearError {
  return isPearError(
    error,
    'ExpiredToken',
    'InvalidToken',
    'invalid_token',
    'AuthMissing',
    'AuthenticationRequired',
  )
}

/** By Pear's name for it, the reference PDS's, or that of other PDSes. */
export function isScopeError(error: unknown): error is PearError {
  return isPearError(
    error,
    'ScopeMissing',
    'ScopeMissingError',
    'InsufficientScope',
    'insufficient_scope',
  )
}

/** Whether a host, or the way to it, is down. */
export function isOutage(error: unknown): boolean {
  if (error instanceof PearError) return error.status >= 502
  return (error as Error | undefined)?.name !== 'AbortError'
}

/** Whether the user or the app must do something before any retry can work. */
export function needsFixing(error: unknown): error is PearError {
  return (
    isSessionError(error) ||
    isScopeError(error) ||
    isPearError(error, 'AccountTakedown', 'AccountDeactivated', 'AccountNotFound')
  )
}

/** An outage: a captive portal, a proxy's page, or a host that talks nonsense. */
export function invalidAnswer(): PearError {
  return new PearError(
    502,
    'InvalidResponse',
    'The answer is not from a PDS. Is the network asking for a sign-in?',
  )
}

export function upstreamFailure(message: string): PearError {
  return new PearError(502, 'UpstreamFailure', message)
}

export function homeHostNotFound(): PearError {
  return upstreamFailure("The home's host cannot be found. Does the app need plcUrl?")
}

/** Only the app's developer, or the host's operator, can put this right. */
export class NoPearAt extends PearError {
  constructor(host: string) {
    super(400, 'HostWithoutPear', `${host} does not run Pear`)
  }
}

export function tooLarge(): PearError {
  return new PearError(413, 'PayloadTooLarge', 'A write holds at most 1 MB. Store more as a Blob')
}

export function blobTooLarge(limit: number): PearError {
  return new PearError(
    413,
    'BlobTooLarge',
    `The owner's host takes blobs of at most ${limit} bytes`,
  )
}

/** By the word of the user's own PDS, or of the agent. */
export class SignedOut extends PearError {}

export function signedOut(error: string, reason: string, status = 401): PearError {
  return new SignedOut(status, error, `The session has ended. Sign in again. (${reason})`)
}

export async function errorOf(response: Response): Promise<PearError> {
  const { status, headers } = response
  const body = await response.json().catch(() => undefined)
  const name = typeof body?.error === 'string' ? body.error : 'Unknown'
  const message = String(body?.message ?? `Status ${status}`)
  const isScope = name === 'ScopeMissingError' || name === 'InsufficientScope'
  const fix = isScope ? '. Sign in with the scope that markerScopeFor gives' : ''
  return new PearError(status, name, message + fix, Number(headers.get('retry-after')) || undefined)
}

/** Whether the owner has nothing to show, rather than that nobody could tell. */
export function isOwnerGone(error: unknown): error is PearError {
  return isPearError(error, 'RepoNotFound', 'RepoTakendown', 'RepoDeactivated', 'BadJwtAudience')
}

/** Another's host has no say about the user's session, account or network. */
export function fromOwnersHost(error: unknown): unknown {
  if (error instanceof SignedOut || isScopeError(error)) return error
  return needsFixing(error) || isPearError(error, 'InvalidResponse')
    ? upstreamFailure("The owner's host gives no usable answer")
    : error
}

/** Whether the operator of `homeHost` makes no home for the user. The limit of an hour passes by itself. */
export function isHomeRefused(error: unknown): error is PearError {
  return (
    isPearError(error, 'HomesOff', 'PdsNotAdmitted', 'HomeLimitExceeded', 'RefusedByHost') &&
    error.status !== 429
  )
}
