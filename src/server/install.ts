import type { PDS } from '@atproto/pds'
import { untestedPdsWarning } from './host/compatibility.js'
import { type Host, type Logger, createHost } from './host/host.js'
import { mount, onShutdown } from './host/mount.js'
import { mountSocket, refuseUpgrade } from './host/mount-socket.js'
import { type PdsModule, findPds } from './host/pds-module.js'
import { announceFailure, isPrivateRequest, refuse } from './host/unavailable.js'
import { VERSION } from './package.js'
import { Runtime } from './runtime.js'
import { type PearOptions, type Settings, readSettings, unknownVariables } from './settings.js'
import { KeyError } from './store/encryption/vault.js'
import { messageOf } from './util/message-of.js'

/** A Pear that has been added to a PDS. It closes when the PDS does. */
export interface Pear {
  /** Why `network.habitat.*` answers 503, or undefined while Pear is running. */
  readonly failure: Error | undefined
  /** Runs a round of housekeeping now, and resolves when it is done. */
  sweep(): Promise<void>
}

const RETRY_MS = 5000
// Shared by every copy of this package, so that the preload and a script install only once.
const INSTALLED = Symbol.for('pear-pds.installed')

export function install(pds: PDS, options?: PearOptions, pdsModule?: PdsModule): Promise<Pear> {
  const marked = pds as PDS & { [INSTALLED]?: Promise<Pear> }
  return (marked[INSTALLED] ??= new Installation().attach(pds, options, pdsModule))
}

/** Holds the namespace whatever goes wrong, since the PDS would forward it to the AppView. */
class Installation implements Pear {
  failure: Error | undefined
  #runtime?: Runtime
  #log?: Logger
  #starting?: Promise<void>
  #retry?: NodeJS.Timeout
  #closing?: Promise<void>

  async attach(pds: PDS, options?: PearOptions, given?: PdsModule): Promise<Pear> {
    try {
      mount(pds, (req, res, next) => {
        if (this.#runtime) this.#runtime.handler(req, res, next)
        else if (isPrivateRequest(req))
          refuse(res, this.failure instanceof KeyError ? this.failure.message : undefined)
        else next()
      })
      mountSocket(pds, (upgrade) =>
        this.#runtime ? this.#runtime.sockets.accept(upgrade) : refuseUpgrade(upgrade, 503),
      )
      const pdsModule = given ?? (await findPds())
      this.#log = pdsModule.exports.httpLogger
      // Before the checks, since it may explain why they fail.
      const untested = untestedPdsWarning(pdsModule.version)
      if (untested) this.#log.warn({ extension: 'pear' }, untested)
      const settings = readSettings(options)
      const host = createHost(pds.ctx, pdsModule, settings, options?.clock)
      for (const name of unknownVariables()) host.log.warn({}, `${name} is not a setting of Pear`)
      onShutdown(
        pds,
        () => this.#runtime?.releaseWaiters(),
        () => (this.#closing ??= this.#close()),
      )
      host.deletions.listen({
        before: async (did) => this.#runtime?.noteDeletionBegun(did),
        after: async (did) => this.#runtime?.eraseAccount(did),
      })
      await (this.#starting = this.#start(host, settings))
    } catch (error) {
      this.#fail(error)
    }
    return this
  }

  async sweep(): Promise<void> {
    if (!this.#runtime) throw this.failure ?? new Error('Pear is closed')
    await this.#runtime.sweep()
  }

  async #start(host: Host, settings: Settings): Promise<void> {
    try {
      this.#runtime = await Runtime.start(host, settings)
      this.failure = undefined
      host.log.info({ version: VERSION }, 'Pear is running')
    } catch (error) {
      this.#fail(error)
      if (this.#closing) return
      this.#retry = setTimeout(
        () => (this.#starting = this.#start(host, settings)),
        RETRY_MS,
      ).unref()
    }
  }

  #fail(error: unknown): void {
    const cause = messageOf(error)
    if (cause === this.failure?.message) return
    this.failure = error instanceof KeyError ? error : new Error(cause)
    const line = announceFailure(cause)
    this.#log?.error({}, line)
  }

  async #close(): Promise<void> {
    clearTimeout(this.#retry)
    await this.#starting
    const runtime = this.#runtime
    this.#runtime = undefined
    // The PDS's own shutdown must go on.
    await runtime?.close().catch((err) => this.#log?.error({ err }, 'Pear did not close cleanly'))
  }
}
