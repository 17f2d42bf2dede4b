import { hash } from 'node:crypto'
import { type RecordKey, collectionUri, recordUri } from '../../../protocol/ids.js'
import type { Logger } from '../../host/host.js'
import { BATCH_ROWS } from '../../limits.js'
import type { Database } from '../../store/sql/database.js'
import { selectAccount } from '../../store/transactor.js'
import { BoundedMap } from '../../util/bounded-map.js'
import type { Clock } from '../../util/clock.js'
import { Repeater } from '../../util/repeater.js'
import { type AccessEvent, insertEvent } from './events.js'

const FLUSH_MS = 1000
const MOST_UNSAVED = 100_000
const HOUR_MS = 3_600_000
const EDITS = ['editDocument', 'compactDocument'] as const

/** Notes reads by others in memory and saves them later, so that no read waits for the disk. */
export class ReadLog {
  readonly #logged = new BoundedMap<string, true>(100_000)
  readonly #unsaved: AccessEvent[] = []
  readonly #saver: Repeater

  constructor(
    private readonly db: Database,
    log: Logger,
    private readonly clock: Clock,
  ) {
    const onError = (err: unknown): void => log.error({ err }, 'cannot save the access log')
    this.#saver = new Repeater(() => this.#save(), FLUSH_MS, onError)
    void this.#saver.run()
  }

  noteRead(
    actor: string,
    action: 'read' | 'readBlob' | 'readVersions' | 'readDocument',
    key: RecordKey,
  ): void {
    this.#note(actor, action, key.owner, key.collection, recordUri(key))
  }

  /** Like a read, it is logged once an hour. */
  noteEdit(actor: string, action: (typeof EDITS)[number], key: RecordKey): void {
    this.#note(actor, action, key.owner, key.collection, recordUri(key))
  }

  noteList(actor: string, owners: Iterable<string>, collection: string): void {
    for (const owner of new Set(owners)) {
      this.#note(actor, 'list', owner, collection, collectionUri(owner, collection))
    }
  }

  /** For a steward, who reads a blob through no record. */
  noteBlobRead(actor: string, owner: string, cid: string): void {
    this.#note(actor, 'readBlob', owner, '', `habitat://${owner}`, cid)
  }

  noteExport(actor: string, owner: string): void {
    this.#note(actor, 'exportRepo', owner, '', `habitat://${owner}`)
  }

  flush(): Promise<void> {
    return this.#saver.run()
  }

  async close(): Promise<void> {
    await this.flush()
    await this.#saver.stop()
  }

  #note(
    actor: string,
    action: string,
    owner: string,
    collection: string,
    uri: string,
    subject?: string,
  ): void {
    const at = this.clock.now()
    const key = `${Math.floor(at / HOUR_MS)} ${actor} ${action} ${uri}${subject ?? ''}`
    if (actor === owner || this.#logged.has(key) || this.#unsaved.length >= MOST_UNSAVED) return
    this.#logged.set(key, true)
    // Every process derives the same id, so the store merges what they each saw.
    const id = hash('sha256', key, 'base64url').slice(0, 16)
    this.#unsaved.push({
      owner,
      at,
      id,
      actor,
      action,
      collection,
      uri,
      subject: subject ?? null,
      is_read: EDITS.some((one) => one === action) ? 0 : 1,
      role: null,
    })
  }

  async #save(): Promise<void> {
    for (let left = this.#unsaved.length; left > 0; left -= BATCH_ROWS) {
      const batch = this.#unsaved.slice(0, BATCH_ROWS)
      const byOwner = Map.groupBy(batch, ({ owner }) => owner)
      await this.db.write(
        async (tx) => {
          for (const owner of [...byOwner.keys()].sort()) {
            await tx.lock(owner)
            if ((await tx.first(selectAccount, { owner }))?.erasing !== 0) continue
            for (const event of byOwner.get(owner) ?? []) await tx.pipeline(insertEvent, event)
          }
        },
        { durable: false },
      )
      this.#unsaved.splice(0, batch.length)
    }
  }
}
