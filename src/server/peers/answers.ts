// What another host's answer means. Only a refusal that Pear itself would send is taken as one.
import { type JsonValue, jsonToLex } from '@atproto/lex-json'
import type { l } from '@atproto/lex-schema'
import { XRPCError } from '@atproto/xrpc-server'
import type { Plain } from '../../protocol/plain.js'
import { TooManyRequests, denied, invalid, isNamed, upstreamFailure } from '../errors.js'
import { checkDataModel } from '../formats/data-model.js'
import type { OutboundResponse } from '../host/outbound.js'
import { repoInactive, repoNotFound } from './directory.js'

// Refusals are rebuilt from their names, so that another host's words never reach the caller.
const REFUSALS = new Map<string, () => XRPCError>([
  ['Forbidden', denied],
  ['RecordNotFound', () => invalid('There is no such record', 'RecordNotFound')],
  ['InvalidCursor', () => invalid("The owner's host refuses the cursor", 'InvalidCursor')],
  ['RepoTakendown', () => repoInactive('takendown')],
  ['RepoDeactivated', () => repoInactive('deactivated')],
  ['RepoNotFound', repoNotFound],
  ['BadJwtAudience', repoNotFound],
])
// Only the owner's host knows why a write is invalid, so for these its message is passed on.
const EXPLAINED = [
  'BlobNotFound',
  'BlobTakendown',
  'BlobTooLarge',
  'CliqueFull',
  'CliqueInUse',
  'InvalidInvite',
  'InvalidMimeType',
  'InvalidRequest',
  'InvalidSize',
  'InvalidSwap',
  'InvalidWrite',
  'RefusedByHost',
  'VersionNotFound',
  'IndexNeeded',
  'CountTooLarge',
  'PayloadTooLarge',
  'QuotaExceeded',
  'RecordAlreadyExists',
  'RoomFull',
  'ScopeMissing',
  'WriterLimitExceeded',
]

const RETRY_AFTER_SECONDS = { usual: 5, longest: 300 }

/** To a caller it is `RepoNotFound`. But a resolver also finds nothing when a server fails, so it is no proof. */
export class UnresolvedDid extends XRPCError {
  constructor() {
    super(400, 'There is no such account here', 'RepoNotFound')
  }
}

/** Whether the error says that the owner has nothing to show, rather than that nobody could tell. */
export function isOwnerGone(error: unknown): boolean {
  return (
    !(error instanceof UnresolvedDid) &&
    isNamed(error, 'RepoNotFound', 'RepoTakendown', 'RepoDeactivated')
  )
}

export function nonsense(): XRPCError {
  return upstreamFailure("The owner's host gave an answer that is not valid")
}

export function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString())
  } catch {
    return undefined
  }
}

/** `depth` is the number of levels above the records in the answer. */
export function outputOf<M extends l.Query | l.Procedure>(
  method: M,
  { body }: OutboundResponse,
  depth = 3,
): Plain<l.InferMethodOutputBody<M>> {
  const json = parseJson(body)
  try {
    checkDataModel(json, '', depth)
    // Converting an answer is slow, and only a blob needs it in order to be validated.
    method.output.schema!.validate(
      method.nsid.endsWith('.uploadBlob') ? jsonToLex(json as JsonValue) : json,
    )
  } catch {
    throw nonsense()
  }
  return json as Plain<l.InferMethodOutputBody<M>>
}

/** Undefined for a success, and empty for a failure that is not an XRPC error, such as a proxy's page. */
export function errorNameOf({ status, body }: OutboundResponse): string | undefined {
  if (status === 200 || status === 206) return undefined
  const name = (parseJson(body) as { error?: unknown } | null)?.error
  return typeof name === 'string' ? name : ''
}

export function refusalOf(response: OutboundResponse): XRPCError | undefined {
  return response.status < 500 ? REFUSALS.get(errorNameOf(response) ?? '')?.() : undefined
}

export function explainedRefusalOf(response: OutboundResponse): XRPCError | undefined {
  const name = errorNameOf(response) ?? ''
  if (![400, 403, 413].includes(response.status) || !EXPLAINED.includes(name)) return undefined
  const { message } = parseJson(response.body) as { message?: unknown }
  return new XRPCError(
    response.status,
    typeof message === 'string' ? message.slice(0, 500).toWellFormed() : name,
    name,
  )
}

export function outageOf({ status, headers }: OutboundResponse): XRPCError {
  if (status !== 429) return upstreamFailure(`The owner's host answered with status ${status}`)
  const asked = Math.ceil(Number(headers['retry-after']))
  const seconds =
    asked > 0 ? Math.min(asked, RETRY_AFTER_SECONDS.longest) : RETRY_AFTER_SECONDS.usual
  return new TooManyRequests("The owner's host takes no more requests for now", seconds)
}
