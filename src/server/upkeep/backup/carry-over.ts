// Applies to a restored account whatever narrowed access after the backup. Later grants stay out:
// they were made for later content.
import type { RecordKey } from '../../../protocol/ids.js'
import { selectBlob, upsertBlob } from '../../features/blobs/blob-rows.js'
import { collectionDenying, markDeleted } from '../../features/cliques/clique-life.js'
import {
  detailsOf,
  insertClique,
  openCollections,
  selectClique,
  selectMember,
  setDetails,
} from '../../features/cliques/clique-rows.js'
import {
  type Invite,
  barredFrom,
  deleteInvite,
  saveInvite,
  selectInvite,
} from '../../features/cliques/invite-rows.js'
import {
  type NewMember,
  addMembers,
  removeMembers,
  selectAmong,
} from '../../features/cliques/member-rows.js'
import type { Nesting } from '../../features/cliques/nesting-graph.js'
import { nest, selectNesting, unnest } from '../../features/cliques/nesting-rows.js'
import { type Block, addBlock } from '../../features/grants/blocks.js'
import { deleteEntry, putEntry, selectEntry } from '../../features/grants/entries.js'
import { setMute } from '../../features/inbox/inbox-writer.js'
import { setRecordTakedown } from '../../features/records/record-rows.js'
import {
  clearClique,
  selectNewestVersion,
  setVersionsTakedown,
  type VersionHead,
} from '../../features/records/version-rows.js'
import { Lineage, stampOf } from '../../store/lineage.js'
import { lookupHead } from '../../store/lookups.js'
import type { Reader } from '../../store/sql/database.js'
import type { Flag, Schema, Stamp, TablesThat } from '../../store/sql/schema.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import { AccountRows } from '../account-rows.js'

export interface Carried {
  revocations: number
  takedowns: number
}

export class CarryOver {
  readonly #restored: AccountRows
  readonly #later: AccountRows
  readonly #seenLater: Lineage

  /** `old` is the store that is being replaced, and `oldAccount` the account's row there. */
  constructor(
    restored: Reader,
    private readonly transactor: Transactor,
    private readonly old: Reader,
    private readonly oldAccount: Schema['account'],
    private readonly carried: Carried,
  ) {
    this.#restored = new AccountRows(restored, oldAccount.owner)
    this.#later = new AccountRows(old, oldAccount.owner)
    this.#seenLater = Lineage.of(oldAccount)
  }

  async run(): Promise<void> {
    const [restored, later] = [this.#restored, this.#later]
    const collections = await later.collections()
    // They run in this order. Homes and stewards are in carry-over-homes.ts.
    const steps: Record<
      Exclude<TablesThat<'restore', 'carriedOver'>, 'home' | 'steward'>,
      () => Promise<void>
    > = {
      block: () => this.#each(later.blocks(), this.#addBlock),
      entry: async () => {
        for (const nsid of await restored.collections())
          await this.#each(restored.entries(nsid), this.#narrowAllow)
        for (const nsid of collections) await this.#each(later.entries(nsid), this.#addDeny)
      },
      record: async () => {
        for (const nsid of collections) await this.#each(later.records(nsid), this.#takeDownRecord)
      },
      version: async () => {
        for (const nsid of collections) await this.#each(later.versions(nsid), this.#takeDownRecord)
        for (const nsid of await restored.collections())
          await this.#each(restored.versions(nsid), this.#narrowDeletion)
      },
      nesting: () => this.#each(restored.nestings(), this.#narrowNesting),
      // This also removes and demotes members.
      clique: () => this.#each(restored.cliques(), this.#narrowClique),
      invite: () => this.#each(restored.invites(), this.#narrowInvite),
      member: () => this.#each(later.cliques(), this.#fillDeniedClique),
      blob: () => this.#each(later.blobs(), this.#takeDownBlob),
      mute: () => this.#each(later.mutes(), (ctx, { did }) => setMute(ctx, did, true)),
      account: () =>
        this.transactor.transact(
          this.oldAccount.owner,
          async ({ account }) => void (account.quota = this.oldAccount.quota),
        ),
    }
    for (const step of Object.values(steps)) await step()
  }

  async #narrowAllow(ctx: WriteContext, entry: Schema['entry']): Promise<void> {
    if (entry.effect !== 'allow' || !this.#wasSeenLater(ctx, entry)) return
    const later = await this.old.first(selectEntry, entry)
    if (later?.effect === 'deny') return
    const endsSooner = later && (later.expires_at ?? Infinity) < (entry.expires_at ?? Infinity)
    if (later && !endsSooner && later.role >= entry.role) return
    const terms = later && {
      expiresAt: (endsSooner ? later : entry).expires_at,
      role: Math.min(later.role, entry.role),
    }
    await (terms ? putEntry(ctx, entry, 'allow', terms) : deleteEntry(ctx, entry))
    this.carried.revocations++
  }

  async #addBlock(ctx: WriteContext, { did, since }: Block): Promise<void> {
    if (await addBlock(ctx, { did, since })) this.carried.revocations++
  }

  async #addDeny(ctx: WriteContext, entry: Schema['entry']): Promise<void> {
    if (entry.effect !== 'deny') return
    if ((await ctx.tx.first(selectEntry, entry))?.effect !== 'deny') this.carried.revocations++
    await putEntry(ctx, entry, 'deny', { expiresAt: entry.expires_at })
  }

  /** A deleted record may return to its clique only if it still could in the store that is replaced. */
  async #narrowDeletion(ctx: WriteContext, row: VersionHead): Promise<void> {
    if (row.cid !== '' || !row.clique || !this.#wasSeenLater(ctx, row)) return
    const later = await this.old.first(selectNewestVersion, row)
    const isSame = later?.at === row.at && later.clique === row.clique
    if (isSame && !(await this.old.first(lookupHead.one, row))) return
    await ctx.tx.run(clearClique, row)
  }

  async #narrowClique(ctx: WriteContext, row: Schema['clique']): Promise<void> {
    const later = await this.old.first(selectClique, row)
    if (later?.deleted !== 0) {
      if (!this.#wasSeenLater(ctx, row) || (await collectionDenying(ctx, row.clique))) return
      this.carried.revocations++
      return markDeleted(ctx, row)
    }
    const collections = openCollections(row).filter((nsid) => openCollections(later).includes(nsid))
    if (collections.length < openCollections(row).length) {
      this.carried.revocations++
      await setDetails(ctx, row, { ...detailsOf(row), collections })
    }
    for await (const members of this.#restored.members(row.clique)) {
      const gone: string[] = []
      const demoted: NewMember[] = []
      for (const member of members) {
        const { did, direct_role } = member
        if (direct_role === null || !this.#wasSeenLater(ctx, member)) continue
        const role = (await this.old.first(selectMember, member))?.direct_role ?? undefined
        if (role === undefined) gone.push(did)
        else if (role < direct_role) demoted.push({ did, role })
      }
      this.carried.revocations += gone.length + demoted.length
      await removeMembers(ctx, row.clique, gone)
      await addMembers(ctx, row.clique, demoted)
    }
  }

  async #narrowNesting(ctx: WriteContext, row: Nesting): Promise<void> {
    const later = await this.old.first(selectNesting, row)
    if (!this.#wasSeenLater(ctx, row) || (later && later.role >= row.role)) return
    await (later
      ? nest(ctx, row.clique, row.inner_clique, later.role)
      : unnest(ctx, row.clique, row.inner_clique))
    this.carried.revocations++
  }

  /** An invite that has been revoked or used up since stays so. */
  async #narrowInvite(ctx: WriteContext, row: Invite): Promise<void> {
    const later = await this.old.first(selectInvite, row)
    if (later)
      await saveInvite(ctx.tx, { ...row, uses: Math.max(row.uses, later.uses) }, barredFrom(later))
    else if (this.#wasSeenLater(ctx, row))
      this.carried.revocations += await ctx.tx.run(deleteInvite, row)
  }

  /** Joining a clique that a deny names is a loss of access. */
  async #fillDeniedClique(
    ctx: WriteContext,
    { clique, name, made_by }: Schema['clique'],
  ): Promise<void> {
    if (!(await collectionDenying(ctx, clique))) return
    if (!(await ctx.tx.first(selectClique, { clique })))
      await insertClique(ctx, { clique, name: name ?? undefined, madeBy: made_by })
    for await (const members of this.#later.members(clique)) {
      const present = await ctx.tx.all(selectAmong, {
        clique,
        dids: members.map(({ did }) => did),
      })
      await addMembers(
        ctx,
        clique,
        members
          .filter(({ did }) => !present.some((one) => one.did === did))
          .map(({ did }) => ({ did })),
      )
    }
  }

  async #takeDownRecord(ctx: WriteContext, later: RecordKey & { taken_down: Flag }): Promise<void> {
    if (later.taken_down) await setVersionsTakedown(ctx, later, true)
    const head = later.taken_down ? await ctx.head(later) : undefined
    if (!head || head.taken_down) return
    await setRecordTakedown(ctx, head, true)
    this.carried.takedowns++
  }

  /** Also one that the backup lacks, since its row is what refuses the same bytes again. */
  async #takeDownBlob(ctx: WriteContext, later: Schema['blob']): Promise<void> {
    if (!later.taken_down) return
    const blob = await ctx.tx.first(selectBlob, later)
    if (blob?.taken_down) return
    // Not through addedBytes, because no quota may stand in the way of a takedown.
    if (!blob) ctx.account.bytes += later.size
    await ctx.tx.run(upsertBlob, {
      ...(blob ?? { ...later, unreferenced_since: ctx.now, stored_by: '' }),
      taken_down: 1,
    })
    this.carried.takedowns++
  }

  #wasSeenLater({ account }: WriteContext, row: { stamp: Stamp }): boolean {
    return this.#seenLater.hasSeen(stampOf(account, row))
  }

  async #each<Row>(
    batches: AsyncIterable<Row[]>,
    apply: (ctx: WriteContext, row: Row) => Promise<void>,
  ): Promise<void> {
    for await (const rows of batches) {
      if (rows.length === 0) continue
      await this.transactor.transact(this.oldAccount.owner, async (ctx) => {
        for (const row of rows) await apply.call(this, ctx, row)
      })
    }
  }
}
