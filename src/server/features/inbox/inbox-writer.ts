import { sql } from 'kysely'
import { cliqueOwner } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import type { JoinListener } from '../../access/forwarder.js'
import { invalid } from '../../errors.js'
import type { Directory } from '../../peers/directory.js'
import type { Reader, Writer } from '../../store/sql/database.js'
import type { Schema } from '../../store/sql/schema.js'
import { type Slots, matches, pick, statement } from '../../store/sql/statement.js'
import { selectByKey } from '../../store/sql/tables.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import { noteCliqueSharer } from '../cliques/joined-cliques.js'
import { NoticeGate } from './notice-gate.js'

export type Notice = Omit<Schema['inbox'], 'at'>

const NOTICES_PER_SENDER = 100
const NOTICES_PER_RECIPIENT = 2000
const MUTES_PER_ACCOUNT = 10_000

const selectNotice = selectByKey('inbox')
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

export async function noteSharer(tx: Writer, notice: Notice, at: number): Promise<void> {
  await tx.lock(notice.recipient)
  await tx.run(upsertNotice, { ...notice, at })
  await tx.run(trimSender, notice)
  await tx.run(trimRecipient, notice)
  tx.signal(notice.recipient)
}

export async function setMute(
  ctx: WriteContext,
  did: string,
  isMuted: boolean,
  stamp = ctx.stamp,
): Promise<void> {
  const { tx, owner } = ctx
  const mute = { owner, did, stamp }
  await tx.run(isMuted ? insertMute : deleteMute, mute)
  if ((await tx.first(countMutes, mute))!.count > MUTES_PER_ACCOUNT) {
    throw invalid(`An account can mute at most ${MUTES_PER_ACCOUNT} sharers`)
  }
  tx.signal(mute.owner)
}

export class InboxWriter {
  readonly #gate: NoticeGate

  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly directory: Directory,
  ) {
    this.#gate = new NoticeGate(directory)
  }

  async receive(caller: Caller, recipient: string, collection: string): Promise<void> {
    await this.#gate.admit(caller, recipient)
    await this.transactor.transact(recipient, ({ tx, now }) =>
      noteSharer(tx, { recipient, collection, sender: caller.did }, now),
    )
  }

  /** So that the member's next list has the clique and its records, though no notice has come yet. */
  readonly noteJoined: JoinListener = async (member, clique, collections) => {
    const owner = cliqueOwner(clique)
    if (await this.directory.isDataHere(owner)) return
    const news: Notice[] = []
    for (const collection of collections) {
      const notice = { recipient: member, collection, sender: owner }
      if (!(await this.db.first(selectNotice, notice))) news.push(notice)
    }
    if (collections.length > 0 && news.length === 0) return
    await this.transactor.transact(member, async ({ tx, now }) => {
      await noteCliqueSharer(tx, { member, owner })
      for (const notice of news) await noteSharer(tx, notice, now)
    })
  }

  async setMuted({ did: owner }: Caller, did: string, isMuted: boolean): Promise<void> {
    await this.transactor.transact(owner, (ctx) => setMute(ctx, did, isMuted))
  }
}
