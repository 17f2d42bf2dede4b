import { RateLimitExceededError, type XRPCError } from '@atproto/xrpc-server'
import { network } from '../../../../codegen/index.js'
import { type Message, SOCKET_NSID } from '../../../protocol/direct.js'
import { TooManyRequests, invalid } from '../../errors.js'
import { messageOf } from '../../util/message-of.js'
import { isObject } from '../http/account-fields.js'
import { parseObject } from '../http/request-body.js'
import { RawJson } from '../http/respond.js'

export type ClientMessage = Message<'authenticate' | 'call' | 'cancel'>

const { authenticate, call, cancel } = network.habitat.sync.socket
const SCHEMAS = [authenticate, call, cancel]

export const READY = JSON.stringify({ $type: `${SOCKET_NSID}#ready` })

export function parseMessage(bytes: Buffer): ClientMessage {
  const message = parseObject(bytes)
  if (!message) throw invalid('A message must be a JSON object')
  const schema = SCHEMAS.find(({ $type }) => $type === message.$type)
  if (!schema) throw invalid('A message must have the $type of authenticate, call or cancel')
  // The input is checked later by its method's lexicon, and then a fault fails only that call.
  const { input, ...envelope } = message
  if (input !== undefined && (!isObject(input) || Array.isArray(input)))
    throw invalid('The input must be an object')
  try {
    schema.validate(envelope)
  } catch (error) {
    throw invalid(messageOf(error))
  }
  return message as ClientMessage
}

export function resultText(id: number, output: unknown): string {
  const envelope = { $type: `${SOCKET_NSID}#result`, id }
  if (output instanceof RawJson) return RawJson.with(envelope, 'output', output.text).text
  return JSON.stringify({ ...envelope, output })
}

export function failureText(id: number, error: XRPCError): string {
  const { error: name = 'InternalServerError', message = '' } = error.payload
  const failure: Message<'failure'> = {
    $type: `${SOCKET_NSID}#failure`,
    id,
    status: error.statusCode,
    error: name,
    message,
    retryAfterSeconds: retryAfterOf(error),
  }
  return JSON.stringify(failure)
}

function retryAfterOf(error: XRPCError): number | undefined {
  if (error instanceof RateLimitExceededError) return Math.ceil(error.status.msBeforeNext / 1000)
  return error instanceof TooManyRequests ? error.retryAfterSeconds : undefined
}
