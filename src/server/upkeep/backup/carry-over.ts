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
import { deleteEntry, putEntry, selectEntry } from '../../features/grants/entries.js'
import { setMute } from '../../features/inbox/inbox-writer.js'
import { selectHead, setRecordTakedown } from '../../features/records/record-rows.js'
import { setVersionsTakedown } from '../../features/records/version-rows.js'
import type { Ledger } from '../../store/ledger.js'
import { Lineage, stampOf } from '../../store/lineage.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import type { Flag, Schema, Stamp } from '../../store/sql/schema.js'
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
    private readonly ledger: Ledger,
    private readonly old: Reader,
    private readonly oldAccount: Schema['account'],
    private readonly carried: Carried,
  ) {
    this.#restored = new AccountRows(restored, oldAccount.owner)
    this.#later = new AccountRows(old, oldAccount.owner)
    this.#seenLater = Lineage.of(oldAccount)
  }

  async run(): Promise<void> {
    for (const collection of await this.#restored.collections()) {
      await this.#each(this.#restored.entries(collection), this.#narrowAllow)
    }
    for (const collection of await this.#later.collections()) {
      await this.#each(this.#later.entries(collection), this.#addDeny)
      await this.#each(this.#later.records(collection), this.#takeDownRecord)
      await this.#each(this.#later.versions(collection), this.#takeDownRecord)
    }
    await this.#each(this.#restored.nestings(), this.#narrowNesting)
    await this.#each(this.#restored.cliques(), this.#narrowClique)
    await this.#each(this.#restored.invites(), this.#narrowInvite)
    await this.#each(this.#later.cliques(), this.#fillDeniedClique)
    await this.#each(this.#later.blobs(), this.#takeDownBlob)
    await this.#each(this.#later.mutes(), (write, { did }) => setMute(write, did, true))
    await this.ledger.write(
      this.oldAccount.owner,
      async ({ account }) => void (account.quota = this.oldAccount.quota),
    )
  }

  async #narrowAllow(write: OwnerWrite, entry: Schema['entry']): Promise<void> {
    if (entry.effect !== 'allow' || !this.#wasSeenLater(write, entry)) return
    const later = await this.old.first(selectEntry, entry)
    if (later?.effect === 'deny') return
    const endsSooner = later && (later.expires_at ?? Infinity) < (entry.expires_at ?? Infinity)
    if (later && !endsSooner && later.role >= entry.role) return
    const terms = later && {
      expiresAt: (endsSooner ? later : entry).expires_at,
      role: Math.min(later.role, entry.role),
    }
    await (terms ? putEntry(write, entry, 'allow', terms) : deleteEntry(write, entry))
    this.carried.revocations++
  }

  async #addDeny(write: OwnerWrite, entry: Schema['entry']): Promise<void> {
    if (entry.effect !== 'deny') return
    if ((await write.tx.first(selectEntry, entry))?.effect !== 'deny') this.carried.revocations++
    await putEntry(write, entry, 'deny', { expiresAt: entry.expires_at })
  }

  async #narrowClique(write: OwnerWrite, row: Schema['clique']): Promise<void> {
    const later = await this.old.first(selectClique, row)
    if (later?.deleted !== 0) {
      if (!this.#wasSeenLater(write, row) || (await collectionDenying(write, row.clique))) return
      this.carried.revocations++
      return markDeleted(write, row)
    }
    const collections = openCollections(row).filter((nsid) => openCollections(later).includes(nsid))
    if (collections.length < openCollections(row).length) {
      this.carried.revocations++
      await setDetails(write, row, { ...detailsOf(row), collections })
    }
    for await (const members of this.#restored.members(row.clique)) {
      const gone: string[] = []
      const demoted: NewMember[] = []
      for (const member of members) {
        const { did, direct_role } = member
        if (direct_role === null || !this.#wasSeenLater(write, member)) continue
        const role = (await this.old.first(selectMember, member))?.direct_role ?? undefined
        if (role === undefined) gone.push(did)
        else if (role < direct_role) demoted.push({ did, role })
      }
      this.carried.revocations += gone.length + demoted.length
      await removeMembers(write, row.clique, gone)
      await addMembers(write, row.clique, demoted)
    }
  }

  async #narrowNesting(write: OwnerWrite, row: Nesting): Promise<void> {
    const later = await this.old.first(selectNesting, row)
    if (!this.#wasSeenLater(write, row) || (later && later.role >= row.role)) return
    await (later
      ? nest(write, row.clique, row.inner_clique, later.role)
      : unnest(write, row.clique, row.inner_clique))
    this.carried.revocations++
  }

  /** An invite that has been revoked or used up since stays so. */
  async #narrowInvite(write: OwnerWrite, row: Invite): Promise<void> {
    const later = await this.old.first(selectInvite, row)
    if (later)
      await saveInvite(
        write.tx,
        { ...row, uses: Math.max(row.uses, later.uses) },
        barredFrom(later),
      )
    else if (this.#wasSeenLater(write, row))
      this.carried.revocations += await write.tx.run(deleteInvite, row)
  }

  /** Joining a clique that a deny names is a loss of access. */
  async #fillDeniedClique(
    write: OwnerWrite,
    { clique, name, made_by }: Schema['clique'],
  ): Promise<void> {
    if (!(await collectionDenying(write, clique))) return
    if (!(await write.tx.first(selectClique, { clique })))
      await insertClique(write, { clique, name: name ?? undefined, madeBy: made_by })
    for await (const members of this.#later.members(clique)) {
      const present = await write.tx.all(selectAmong, {
        clique,
        dids: members.map(({ did }) => did),
      })
      await addMembers(
        write,
        clique,
        members
          .filter(({ did }) => !present.some((one) => one.did === did))
          .map(({ did }) => ({ did })),
      )
    }
  }

  async #takeDownRecord(write: OwnerWrite, later: RecordKey & { taken_down: Flag }): Promise<void> {
    if (later.taken_down) await setVersionsTakedown(write, later, true)
    const head = later.taken_down ? await write.tx.first(selectHead, later) : undefined
    if (!head || head.taken_down) return
    await setRecordTakedown(write, head, true)
    this.carried.takedowns++
  }

  /** Also one that the backup lacks, since its row is what refuses the same bytes again. */
  async #takeDownBlob(write: OwnerWrite, later: Schema['blob']): Promise<void> {
    if (!later.taken_down) return
    const blob = await write.tx.first(selectBlob, later)
    if (blob?.taken_down) return
    // Not through addedBytes, because no quota may stand in the way of a takedown.
    if (!blob) write.account.bytes += later.size
    await write.tx.run(upsertBlob, {
      ...(blob ?? { ...later, unreferenced_since: write.now, stored_by: '' }),
      taken_down: 1,
    })
    this.carried.takedowns++
  }

  #wasSeenLater({ account }: OwnerWrite, row: { stamp: Stamp }): boolean {
    return this.#seenLater.hasSeen(stampOf(account, row))
  }

  async #each<Row>(
    batches: AsyncIterable<Row[]>,
    apply: (write: OwnerWrite, row: Row) => Promise<void>,
  ): Promise<void> {
    for await (const rows of batches) {
      if (rows.length === 0) continue
      await this.ledger.write(this.oldAccount.owner, async (write) => {
        for (const row of rows) await apply.call(this, write, row)
      })
    }
  }
}
