import type { RequestHandler } from 'express'
import { Metrics } from './api/http/metrics.js'
import { METHODS } from './api/methods.js'
import { createRouter } from './api/router.js'
import { SocketServer } from './api/socket/socket-server.js'
import type { Host } from './host/host.js'
import { type Services, createServices } from './services.js'
import type { Settings } from './settings.js'
import type { Store } from './store/encryption/store.js'
import { openDatabase } from './store/open.js'
import { assertRightStore, noteServed } from './store/served-store.js'
import type { Database } from './store/sql/database.js'
import { selectMeta, SERVED_WITH_KEY, upsertMeta } from './store/sql/meta.js'
import { hashTopic } from './store/sql/signals.js'
import { noteAllEncrypted } from './upkeep/encryption.js'
import { countHomes } from './upkeep/operator-homes.js'

/** Pear with its store open: its routes, and the work that goes on beside them. */
export class Runtime {
  readonly handler: RequestHandler
  readonly sockets: SocketServer
  readonly #stopWatching: () => void
  readonly #stopObserving: () => void

  private constructor(
    private readonly db: Database,
    private readonly host: Host,
    private readonly services: Services,
    settings: Settings,
  ) {
    const metrics = new Metrics(host.meter, METHODS)
    this.handler = createRouter(METHODS, services, host, settings, metrics)
    this.sockets = new SocketServer(METHODS, services, host, settings.maxSockets, metrics)
    this.#stopWatching = host.accounts.onStatusChange((did) => db.signals.publish([hashTopic(did)]))
    this.#stopObserving = metrics.observeHomes(() => countHomes(db))
    services.background.courier.start()
    void this.sweep()
  }

  static async start(host: Host, settings: Settings): Promise<Runtime> {
    const db = await openDatabase(settings, host)
    try {
      await assertRightStore(db, settings, host)
      await noteServed(db, settings, host)
      await noteKey(db)
      await noteAllEncrypted(db)
      return new Runtime(db, host, await createServices(db, host, settings), settings)
    } catch (error) {
      await db.close()
      throw error
    }
  }

  sweep(): Promise<void> {
    return this.services.background.sweeper.run()
  }

  async noteDeletionBegun(did: string): Promise<void> {
    await this.services.background.eraser
      .noteDeletionBegun(did)
      .catch((err) => this.host.log.error({ err, did }, 'cannot note the deletion of an account'))
  }

  /** If this fails, the sweep tries again. */
  async eraseAccount(did: string): Promise<void> {
    await this.services.background.eraser
      .eraseAtOnce(did)
      .catch((err) => this.host.log.error({ err, did }, 'cannot erase a deleted account yet'))
  }

  releaseWaiters(): void {
    this.sockets.stop()
    this.services.waiters.stop()
    this.services.servedWatches.stop()
  }

  async close(): Promise<void> {
    const { courier, sweeper, readLog, indexer } = this.services.background
    this.#stopWatching()
    this.#stopObserving()
    this.services.background.remoteWatches.stop()
    this.services.presence.stop()
    await Promise.all([courier.stop(), sweeper.stop(), indexer.stop(), readLog.close()])
    await this.db.close()
  }
}

/** For `pear-pds encrypt`, which must not run beside a PDS that lacks the key. */
async function noteKey(db: Store): Promise<void> {
  const { fingerprint } = db.vault
  const [noted = ''] =
    (await db.first(selectMeta, { name: SERVED_WITH_KEY }))?.value.split(' ') ?? []
  if (noted !== fingerprint)
    await db.write((tx) =>
      tx.run(upsertMeta, { name: SERVED_WITH_KEY, value: `${fingerprint} ${Date.now()}` }),
    )
}
