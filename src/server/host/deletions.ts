import { decode } from '@atproto/lex-cbor'
import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'

/** Neither may reject, since the PDS's own deletion must go on. */
export interface DeletionListener {
  before(did: string): Promise<void>
  after(did: string): Promise<void>
}

/** What the PDS knows of deleted accounts. */
export class Deletions {
  constructor(private readonly ctx: AppContext) {}

  /** Every way of deleting an account starts with the first of these calls and ends with the second. */
  listen({ before, after }: DeletionListener): void {
    const { accountManager, actorStore } = this.ctx
    const deleteAccount = accountManager.deleteAccount.bind(accountManager)
    accountManager.deleteAccount = (did) => before(did).then(() => deleteAccount(did))
    const destroy = actorStore.destroy.bind(actorStore)
    actorStore.destroy = (did) => destroy(did).finally(() => after(did))
  }

  /** When the PDS last announced the account's deletion. It then drops the earlier events. */
  announcedAt(did: string): Promise<number | undefined> {
    return this.#deletionTime(did, 'asc')
  }

  /** Whether it was deleted and has not come back. One that is moving in has a repo, but no events yet. */
  async isGone(did: string): Promise<boolean> {
    if ((await this.#deletionTime(did, 'desc')) === undefined) return false
    return !(await this.ctx.actorStore.exists(did as DidString))
  }

  async #deletionTime(did: string, order: 'asc' | 'desc'): Promise<number | undefined> {
    const row = await this.ctx.sequencer.db.db
      .selectFrom('repo_seq')
      .select(['eventType', 'event', 'sequencedAt'])
      .where('did', '=', did as DidString)
      .orderBy('seq', order)
      .limit(1)
      .executeTakeFirst()
    if (row?.eventType !== 'account') return undefined
    const { status } = decode(row.event) as { status?: string }
    return status === 'deleted' ? Date.parse(row.sequencedAt) : undefined
  }
}
