import { InvalidRequestError, XRPCError } from '@atproto/xrpc-server'

export function invalid(message: string, name?: string): XRPCError {
  return new InvalidRequestError(message, name)
}

/** The one refusal of the access rule. It never varies, so that it cannot tell what exists. */
export function denied(): XRPCError {
  return new XRPCError(403, 'You do not have access to this', 'Forbidden')
}

/** A refusal that is about the credentials, whatever the data. */
export function forbidden(message: string, name = 'Forbidden'): XRPCError {
  return new XRPCError(403, message, name)
}

export function unauthorized(message: string, name: string): XRPCError {
  return new XRPCError(401, message, name)
}

export function upstreamFailure(message: string): XRPCError {
  return new XRPCError(502, message, 'UpstreamFailure')
}

export function unavailable(message: string, name: string, cause?: unknown): XRPCError {
  return new XRPCError(503, message, name, { cause })
}

export function invalidCursor(): XRPCError {
  return invalid('The cursor is damaged, or belongs to another caller or query', 'InvalidCursor')
}

export function isNamed(error: unknown, ...names: string[]): error is XRPCError {
  return error instanceof XRPCError && names.includes(error.error ?? '')
}

/** A 429 that says when to come back. */
export class TooManyRequests extends XRPCError {
  constructor(
    message: string,
    readonly retryAfterSeconds: number,
    name?: string,
  ) {
    super(429, message, name)
  }
}
