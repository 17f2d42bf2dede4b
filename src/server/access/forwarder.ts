import type { l } from '@atproto/lex-schema'
import type { ForwardedName, NSID_PREFIX } from '../../protocol/methods.js'
import type { Plain } from '../../protocol/plain.js'
import { outputOf } from '../peers/answers.js'
import type { RemoteCall, RemoteHosts } from '../peers/remote-hosts.js'
import type { Caller } from './callers/caller.js'
import { SCOPES_HEADER } from './callers/scopes.js'

export type ForwardedMethod = (l.Query | l.Procedure) & {
  nsid: `${typeof NSID_PREFIX}${ForwardedName}`
}
type Forwarded = Omit<RemoteCall, 'as' | 'to'>

const TIMEOUT_MS = 15_000

/** Passes a call on to the owner's host, which then holds it to the app's scopes as this one would. */
export class Forwarder {
  constructor(private readonly hosts: RemoteHosts) {}

  async call<M extends ForwardedMethod>(
    method: M,
    caller: Caller,
    owner: string,
    request: Forwarded,
  ): Promise<Plain<l.InferMethodOutputBody<M>>> {
    const { text } = caller.scopes
    const response = await this.hosts.send(method.nsid, {
      timeoutMs: TIMEOUT_MS,
      ...request,
      as: caller.did,
      to: owner,
      headers: { ...request.headers, ...(text && { [SCOPES_HEADER]: text }) },
      explainsRefusals: true,
    })
    return method.output.schema ? outputOf(method, response, 4) : (undefined as never)
  }
}

/** Hears that an account has joined or written to a clique, perhaps before that clique's host says so. */
export type JoinListener = (member: string, clique: string, collections: string[]) => Promise<void>
