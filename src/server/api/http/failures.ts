import { XRPCError } from '@atproto/xrpc-server'
import { invalid } from '../../errors.js'
import type { Logger } from '../../host/host.js'
import type { Method } from './method.js'

/** The error for the caller. A refusal is not logged, because its message can quote a record. */
export function reportFailure(log: Logger, method: string, cause: unknown): XRPCError {
  const error = XRPCError.fromError(cause)
  if (error.statusCode >= 500 && error.statusCode !== 501)
    log.error({ method, status: error.statusCode, err: error.cause ?? error }, 'a call failed')
  return error
}

/** Gives malformed input the name that the method has for it. */
export function asInputError({ inputError }: Method, error: XRPCError): XRPCError {
  const isMalformed = error.statusCode === 400 && error.error !== 'UploadIncomplete'
  return inputError && isMalformed ? invalid(error.message, inputError) : error
}
