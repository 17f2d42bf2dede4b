import type { l } from '@atproto/lex-schema'
import type { Request, Response } from 'express'
import type { Plain } from '../../../protocol/plain.js'
import type { Audience } from '../../access/callers/authenticator.js'
import type { Caller, Peer } from '../../access/callers/caller.js'
import type { Services } from '../../services.js'
import type { RawJson } from './respond.js'

type Schema = l.Query | l.Procedure
type Bytes = AsyncIterable<Uint8Array>
/** `peers` is for calls between hosts that carry their tokens in the body. */
type Access = Audience | 'anyone' | 'operator' | 'peers'

export interface Call<S extends Schema, A extends Access> {
  caller: A extends Audience ? Caller : A extends 'peers' ? Peer : undefined
  params: l.InferMethodParams<S>
  input: l.InferMethodInputBody<S, Bytes>
  req: Request
  res: Response
  /** Aborts if the client goes away before the answer has begun. */
  signal: AbortSignal
  /** For a call whose write points depend on what is stored. */
  charge(points: number): Promise<void>
}

/** A handler that sends bytes writes them to `res` itself. */
type Output<S extends Schema> = S['output']['encoding'] extends 'application/json'
  ? Plain<l.InferMethodOutputBody<S>> | RawJson
  : void

export interface Method<S extends Schema = Schema, A extends Access = Access> {
  schema: S
  access: A
  /** What a call takes from the account's write budget, as on the stock routes. */
  writePoints?(input: l.InferMethodInputBody<S, Bytes>): number
  /** The name for malformed input, where a client must tell that from other refusals. */
  inputError?: string
  handle(call: Call<S, A>, services: Omit<Services, 'background'>): Promise<Output<S>>
}

export function defineMethod<S extends Schema, A extends Access>(method: Method<S, A>): Method {
  return method as unknown as Method
}
