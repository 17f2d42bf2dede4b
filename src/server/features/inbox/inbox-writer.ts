import { XRPCError } from '@atproto/xrpc-server'
import { sql } from 'kysely'
import type { Caller } from '../../access/callers/caller.js'
import { denied, invalid } from '../../errors.js'
import { type Directory, repoNotFound } from '../../peers/directory.js'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import type { Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { BoundedMap } from '../../util/bounded-map.js'

export type Notice = Omit<Schema['inbox'], 'at'>

const NOTICES_PER_SENDER = 100
const NOTICES_PER_RECIPIENT = 2000
const MUTES_PER_ACCOUNT = 10_000
const PER_MINUTE = { pair: 60, recipient: 600 }

const upsertNotice = statement((p: Slots<Schema['inbox']>, db) =>
  db
    .insertInto('inbox')
    .values(pick(p, 'recipient', 'collection', 'sender', 'at'))
    .onConflict((conflict) =>
      conflict.columns(['recipient', 'collection', 'sender']).doUpdateSet(pick(p, 'at')),
    ),
)
const keepNewest = (count: number, ...columns: (keyof Notice)[]) =>
  statement(
    (p: Slots<Notice>) => sql`
      delete from inbox where recipient = ${p.recipient} and (collection, sender) in (
        select collection, sender from inbox where ${matches(p, ...columns)}
        order by at desc limit 1 offset ${sql.lit(count)})`,
  )
const trimSender = keepNewest(NOTICES_PER_SENDER, 'recipient', 'sender')
const trimRecipient = keepNewest(NOTICES_PER_RECIPIENT, 'recipient')

const insertMute = statement((p: Slots<Schema['mute']>, db) =>
  db
    .insertInto('mute')
    .values(pick(p, 'owner', 'did', 'stamp'))
    .onConflict((conflict) => conflict.doNothing()),
)
const deleteMute = statement((p: Slots<Schema['mute']>, db) =>
  db.deleteFrom('mute').where(matches(p, 'owner', 'did')),
)
const countMutes = statement(
  (p: Slots<{ owner: string }>) =>
    sql<{ count: number }>`select count(*) as count from mute where owner = ${p.owner}`,
)

export async function noteSharer(tx: Writer, notice: Notice): Promise<void> {
  await tx.lock(notice.recipient)
  await tx.run(upsertNotice, { ...notice, at: Date.now() })
  await tx.run(trimSender, notice)
  await tx.run(trimRecipient, notice)
  tx.signal(notice.recipient)
}

export async function setMute(
  write: OwnerWrite,
  did: string,
  isMuted: boolean,
  stamp = write.stamp,
): Promise<void> {
  const { tx, owner } = write
  const mute = { owner, did, stamp }
  await tx.run(isMuted ? insertMute : deleteMute, mute)
  if ((await tx.first(countMutes, mute))!.count > MUTES_PER_ACCOUNT) {
    throw invalid(`An account can mute at most ${MUTES_PER_ACCOUNT} sharers`)
  }
  tx.signal(mute.owner)
}

export class InboxWriter {
  readonly #windows = new BoundedMap<string, { start: number; count: number }>(50_000)

  constructor(
    private readonly ledger: Ledger,
    private readonly directory: Directory,
  ) {}

  async receive(caller: Caller, recipient: string, collection: string): Promise<void> {
    if (caller.onlyOwner !== undefined && caller.onlyOwner !== recipient) throw denied()
    if (!(await this.directory.isHosted(recipient))) throw repoNotFound()
    // Always on, whatever the PDS's rate-limit settings: anyone with a DID can send these.
    this.#count(`${recipient} ${caller.did}`, PER_MINUTE.pair, 'from one sender')
    this.#count(recipient, PER_MINUTE.recipient, 'in all')
    await this.ledger.write(recipient, ({ tx }) =>
      noteSharer(tx, { recipient, collection, sender: caller.did }),
    )
  }

  async setMuted({ did: owner }: Caller, did: string, isMuted: boolean): Promise<void> {
    await this.ledger.write(owner, (write) => setMute(write, did, isMuted))
  }

  #count(key: string, limit: number, scope: string): void {
    const now = Date.now()
    const known = this.#windows.get(key)
    const window = known && now - known.start < 60_000 ? known : { start: now, count: 0 }
    this.#windows.set(key, window)
    if (++window.count > limit) {
      throw new XRPCError(429, `An account takes at most ${limit} notifications a minute ${scope}`)
    }
  }
}
