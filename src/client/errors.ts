/** A refusal. `error` is the name from the lexicon, such as `InvalidSwap`. */
export class PearError extends Error {
  override readonly name = 'PearError'
  declare readonly status: number
  declare readonly error: string
  /** From a 429: how long the host asks to be left alone. */
  declare readonly retryAfterSeconds?: number

  constructor(status: number, error: string, message: string, retryAfterSeconds?: number) {
    super(message)
    Object.assign(this, { status, error, retryAfterSeconds })
  }
}

export function isPearError(error: unknown, ...names: string[]): error is PearError {
  return error instanceof PearError && names.includes(error.error)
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

/** Whether the user or the app must do something before any retry can work. */
export function needsFixing(error: unknown): error is PearError {
  return (
    isSessionError(error) ||
    isPearError(
      error,
      'ScopeMissing',
      'ScopeMissingError',
      'AccountTakedown',
      'AccountDeactivated',
      'AccountNotFound',
    )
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

export function signedOut(error: string, reason: string, status = 401): PearError {
  return new PearError(status, error, `The session has ended. Sign in again. (${reason})`)
}

export async function errorOf(response: Response): Promise<PearError> {
  const { status, headers } = response
  const body = await response.json().catch(() => undefined)
  const name = typeof body?.error === 'string' ? body.error : 'Unknown'
  const message = String(body?.message ?? `Status ${status}`)
  const fix =
    name === 'ScopeMissingError' ? '. Sign in with the scope that privateScopeFor gives' : ''
  return new PearError(status, name, message + fix, Number(headers.get('retry-after')) || undefined)
}

/** Whether the owner has nothing to show, rather than that nobody could tell. */
export function isOwnerGone(error: unknown): error is PearError {
  return isPearError(error, 'RepoNotFound', 'RepoTakendown', 'RepoDeactivated', 'BadJwtAudience')
}
