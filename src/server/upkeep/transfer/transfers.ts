import { XRPCError } from '@atproto/xrpc-server'
import { type Caller, personOf } from '../../access/callers/caller.js'
import type { CliquePurger } from '../clique-purger.js'
import type { Download, Exporter } from './exporter.js'
import { Spool } from './file/spool.js'
import type { ImportResult, Importer, Upload } from './importer.js'

const PER_ACCOUNT = 2

/** Gives each export and import a spool, and limits how many an account can have at once. */
export class Transfers {
  readonly #running = new Map<string, number>()

  constructor(
    private readonly spoolDirectory: string,
    private readonly exporter: Exporter,
    private readonly importer: Importer,
    private readonly cliques: CliquePurger,
  ) {}

  export(
    caller: Caller,
    aborted: AbortSignal,
    send: (download: Download) => Promise<void>,
  ): Promise<void> {
    return this.#withSpool(caller, async (spool) => {
      // Otherwise records that are due to go with their clique would stay for good on the next host.
      await this.cliques.purgeAll(caller.did)
      await send(await this.exporter.export(caller, spool, aborted))
    })
  }

  import(caller: Caller, upload: Upload): Promise<ImportResult> {
    return this.#withSpool(caller, (spool) => this.importer.import(caller, upload, spool))
  }

  async #withSpool<T>(caller: Caller, work: (spool: Spool) => Promise<T>): Promise<T> {
    const { did } = personOf(caller)
    const running = this.#running.get(did) ?? 0
    if (running >= PER_ACCOUNT) {
      throw new XRPCError(
        429,
        `An account can run at most ${PER_ACCOUNT} exports or imports at once`,
      )
    }
    this.#running.set(did, running + 1)
    let spool: Spool | undefined
    try {
      spool = await Spool.open(this.spoolDirectory)
      return await work(spool)
    } finally {
      const left = this.#running.get(did)! - 1
      if (left === 0) this.#running.delete(did)
      else this.#running.set(did, left)
      await spool?.close()
    }
  }
}
