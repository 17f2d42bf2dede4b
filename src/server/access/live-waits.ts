// What the calls that come with each keystroke have in common: documents and presence.
import type { l } from '@atproto/lex-schema'
import type { Plain } from '../../protocol/plain.js'
import type { Signals } from '../store/sql/signals.js'
import type { Authenticator } from './callers/authenticator.js'
import type { Caller } from './callers/caller.js'
import type { ForwardedMethod, Forwarder } from './forwarder.js'
import { PROXIED_WAIT_MS, type Waiters, waitFor, whileIdle } from './waiters.js'

interface Wait {
  waitMs?: number
  disconnected: AbortSignal
}

/** How often a client may make one kind of call. Plain requests have a tenth of a socket's budget, for all of an account's work. */
export function restMsFor({ whileIdle: onSocket }: Caller, onSocketMs: number): number {
  return onSocket ? onSocketMs : 20 * onSocketMs
}

export class LiveWaits {
  constructor(
    private readonly signals: Signals,
    private readonly authenticator: Authenticator,
    private readonly waiters: Waiters,
    private readonly forwarder: Forwarder,
  ) {}

  /** Reads again after each signal, until there is news or the time is up. Each read must ask the rule. */
  async untilNews<T>(
    caller: Caller,
    { waitMs, disconnected }: Wait,
    topics: string[],
    read: (caller: Caller) => Promise<T & { isNews: boolean }>,
  ): Promise<T> {
    const { signals, waiters } = this
    const deadline = Date.now() + waitFor(caller, waitMs)
    for (let latest = caller; ; latest = await this.authenticator.recheck(caller)) {
      const mark = signals.mark()
      const answer = await read(latest)
      const ms = deadline - Date.now()
      if (answer.isNews || ms <= 0) return answer
      const hasFired = await waiters.untilSignal(caller, disconnected, signals, {
        topics,
        mark,
        ms,
      })
      disconnected.throwIfAborted()
      // It has had to give way, or the time is up. It said nothing new, so it needs no new verdict.
      if (!hasFired) return answer
    }
  }

  /** Passes a query on to the owner's host, which holds it. */
  forward<M extends ForwardedMethod>(
    method: M,
    caller: Caller,
    owner: string,
    { waitMs: askedMs = 0, disconnected }: Wait,
    given: Record<string, string | undefined>,
  ): Promise<Plain<l.InferMethodOutputBody<M>>> {
    const waitMs = Math.min(askedMs, PROXIED_WAIT_MS)
    const request = { params: { ...given, waitMs }, isLongPoll: waitMs > 0 }
    const ask = (): Promise<Plain<l.InferMethodOutputBody<M>>> =>
      this.forwarder.call(method, caller, owner, { ...request, signal: disconnected })
    if (waitMs === 0) return ask()
    return this.waiters.holdRequest(caller, disconnected, () => whileIdle(caller, ask))
  }
}
