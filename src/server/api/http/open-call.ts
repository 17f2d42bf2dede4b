import type { Request, Response } from 'express'
import { type Caller, type Peer, personOf } from '../../access/callers/caller.js'
import type { RateLimits } from '../../host/rate-limits.js'

/** What a handler is given. A class, because an object literal with a getter is slow to make. */
export class OpenCall {
  #signal?: AbortSignal

  constructor(
    readonly caller: Caller | Peer | undefined,
    readonly params: object,
    readonly input: unknown,
    readonly req: Request,
    readonly res: Response,
    private readonly rateLimits?: RateLimits,
  ) {}

  get signal(): AbortSignal {
    return (this.#signal ??= abortedOnHangUp(this.res))
  }

  /** Whether the handler took the signal, and it has aborted. */
  get isAbandoned(): boolean {
    return this.#signal?.aborted ?? false
  }

  readonly charge = async (points: number): Promise<void> => {
    const { caller, req, res } = this
    if (caller && 'did' in caller)
      await this.rateLimits?.countWrite(req, res, personOf(caller).did, points)
  }
}

function abortedOnHangUp(res: Response): AbortSignal {
  const controller = new AbortController()
  const onClose = (): void => void (res.writableFinished || res.headersSent || controller.abort())
  if (res.destroyed) onClose()
  else res.once('close', onClose)
  return controller.signal
}
