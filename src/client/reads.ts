import * as calls from '../../codegen/calls.js'
import { accountNames } from '../protocol/account-names.js'
import type { Memory } from './memory.js'
import { changesThroughProxy } from './proxied-reads.js'
import type { Transport } from './transport.js'
import type { ChangePage, ChangesParams } from './types.js'

/** Whose records the user reads, and their feed: from Pear on the user's host, or else merged here. */
export class Reads {
  constructor(
    readonly transport: Transport,
    readonly memory: Memory,
    readonly options: { sharers?: string[] },
  ) {}

  async changes(params: ChangesParams, signal?: AbortSignal): Promise<ChangePage> {
    // An empty list cannot be sent, and would arrive as everyone.
    if (params.subjects?.length !== 0 && (await this.transport.hasPear()))
      return this.transport.call(calls.listChanges, { params, signal })
    return changesThroughProxy(
      this.transport,
      await this.sharers(params.subjects),
      asNamed(params),
      signal,
    )
  }

  /** The DIDs of `subjects`, or of everyone who is known to share with the user. */
  async sharers(subjects?: string[]): Promise<string[]> {
    const names = subjects ?? [
      ...(this.options.sharers ?? []),
      ...(await this.memory.read()).owners,
    ]
    return [
      ...new Set(
        await Promise.all(names.flatMap(accountNames).map((name) => this.transport.resolve(name))),
      ),
    ]
  }
}

/** Each owner is asked by name, but a call that names nobody must not get what is open to anyone. */
export function asNamed<P extends { subjects?: string[] }>(params: P): P {
  return params.subjects ? params : { ...params, namedOnly: true }
}
