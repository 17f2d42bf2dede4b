import type { l } from '@atproto/lex-schema'
import type { Request, Response } from 'express'
import { SCHEMAS, type Schemas } from '../../../../codegen/schemas.js'
import {
  type Access,
  type AccessOf,
  type Audience,
  METHOD_ROWS,
  type MethodName,
  type MethodRow,
} from '../../../protocol/methods.js'
import type { Plain } from '../../../protocol/plain.js'
import type { Caller, Peer } from '../../access/callers/caller.js'
import type { Services } from '../../services.js'
import type { RawJson } from './respond.js'

type Schema = l.Query | l.Procedure
type Bytes = AsyncIterable<Uint8Array>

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

interface Handler<S extends Schema, A extends Access> {
  /** The field that names whose data the call is about. If that is a home, its stewards call as the owner. */
  ownerIn?: 'repo' | 'clique' | 'did'
  /** It may also reach a home that is still arriving. */
  isImport?: true
  /** What a call takes from the account's write budget. */
  writePoints?(input: l.InferMethodInputBody<S, Bytes>): number
  /** The name for malformed input, where a client must tell that from other refusals. */
  inputError?: string
  /** The errors of writes that the answer reports as refused, which its status does not show. */
  refusals?(output: Exclude<Output<S>, RawJson>): string[]
  handle(call: Call<S, A>, services: Omit<Services, 'background'>): Promise<Output<S>>
}

export interface Method extends Handler<Schema, Access> {
  schema: Schema
  access: Access
  isLive?: true
}

/** Joins a handler to the method's lexicon, and to its row in protocol/methods.ts. */
export function defineMethod<Name extends MethodName>(
  name: Name,
  handler: Handler<Schemas[Name], AccessOf<Name>>,
): Method & { name: Name } {
  const { access, isLive }: MethodRow = METHOD_ROWS[name]
  return {
    ...(handler as unknown as Handler<Schema, Access>),
    name,
    schema: SCHEMAS[name],
    access,
    isLive,
  }
}
