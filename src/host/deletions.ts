import { decode } from '@atproto/lex-cbor'
import type { AppContext } from '@atproto/pds'
import type { DidString } from '@atproto/syntax'

/** What the PDS knows of deleted accounts. */
export class Deletions {
  constructor(private readonly ctx: AppContext) {}

  /** Every way of deleting an account ends in `actorStore.destroy`, which now awaits `listener`. */
  onDelete(listener: (did: string) => Promise<void>): void {
    const { actorStore } = this.ctx
    const destroy = actorStore.destroy.bind(actorStore)
    actorStore.destroy = (did) => destroy(did).finally(() => listener(did))
  }

  /** When the PDS announced the account's deletion. It keeps that one event, and drops the earlier. */
  async announcedAt(did: string): Promise<number | undefined> {
    const first = await this.ctx.sequencer.db.db
      .selectFrom('repo_seq')
      .select(['eventType', 'event', 'sequencedAt'])
      .where('did', '=', did as DidString)
      .orderBy('seq')
      .limit(1)
      .executeTakeFirst()
    if (first?.eventType !== 'account') return undefined
    const { status } = decode(first.event) as { status?: string }
    return status === 'deleted' ? Date.parse(first.sequencedAt) : undefined
  }

  /** With the account gone, a repo that is still there marks a deletion that was cut short. */
  hasRepoFiles(did: string): Promise<boolean> {
    return this.ctx.actorStore.exists(did as DidString)
  }
}
