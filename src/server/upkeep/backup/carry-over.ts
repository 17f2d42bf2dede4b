// Applies to a restored account whatever narrowed access after the backup. Later grants stay out:
// they were made for later content.
import { selectBlob, upsertBlob } from '../../features/blobs/blob-rows.js'
import {
  addMembers,
  insertClique,
  removeMembers,
  selectClique,
} from '../../features/cliques/clique-rows.js'
import { collectionDenying, markDeleted } from '../../features/cliques/clique-writer.js'
import { deleteEntry, putEntry, selectEntry } from '../../features/grants/entries.js'
import { setMute } from '../../features/inbox/inbox-writer.js'
import { selectHead, setRecordTakedown } from '../../features/records/record-rows.js'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import { Lineage, stampOf } from '../../store/lineage.js'
import type { Reader } from '../../store/sql/database.js'
import type { Schema, Stamp } from '../../store/sql/schema.js'
import { selectByKey } from '../../store/sql/tables.js'
import { AccountRows } from '../account-rows.js'

export interface Carried {
  revocations: number
  takedowns: number
}

const selectMember = selectByKey('member')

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
    }
    await this.#each(this.#restored.cliques(), this.#narrowClique)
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
    if (later && (later.expires_at ?? Infinity) >= (entry.expires_at ?? Infinity)) return
    await (later ? putEntry(write, entry, 'allow', later.expires_at) : deleteEntry(write, entry))
    this.carried.revocations++
  }

  async #addDeny(write: OwnerWrite, entry: Schema['entry']): Promise<void> {
    if (entry.effect !== 'deny') return
    if ((await write.tx.first(selectEntry, entry))?.effect !== 'deny') this.carried.revocations++
    await putEntry(write, entry, 'deny', entry.expires_at)
  }

  async #narrowClique(write: OwnerWrite, row: Schema['clique']): Promise<void> {
    if ((await this.old.first(selectClique, row))?.deleted !== 0) {
      if (!this.#wasSeenLater(write, row) || (await collectionDenying(write, row.clique))) return
      this.carried.revocations++
      return markDeleted(write, row)
    }
    for await (const members of this.#restored.members(row.clique)) {
      const gone: string[] = []
      for (const member of members) {
        if (this.#wasSeenLater(write, member) && !(await this.old.first(selectMember, member)))
          gone.push(member.did)
      }
      this.carried.revocations += gone.length
      await removeMembers(write, (await write.tx.first(selectClique, row))!, gone)
    }
  }

  /** Joining a clique that a deny names is a loss of access. */
  async #fillDeniedClique(
    write: OwnerWrite,
    { clique, name, made_by }: Schema['clique'],
  ): Promise<void> {
    if (!(await collectionDenying(write, clique))) return
    const read = (): Promise<Schema['clique'] | undefined> =>
      write.tx.first(selectClique, { clique })
    if (!(await read()))
      await insertClique(write, { clique, name: name ?? undefined, madeBy: made_by })
    for await (const members of this.#later.members(clique)) {
      await addMembers(
        write,
        (await read())!,
        members.map(({ did }) => did),
      )
    }
  }

  async #takeDownRecord(write: OwnerWrite, later: Omit<Schema['record'], 'json'>): Promise<void> {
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
      ...(blob ?? { ...later, unreferenced_since: write.now }),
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
