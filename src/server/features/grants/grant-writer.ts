import { isClique } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import type { Ledger, OwnerWrite } from '../../store/ledger.js'
import type { Reader } from '../../store/sql/database.js'
import type { Effect } from '../../store/sql/schema.js'
import type { CliqueReader } from '../cliques/clique-reader.js'
import { requireOwnClique } from '../cliques/clique-rows.js'
import {
  type EntryKey,
  deleteEntry,
  deleteSomeEntries,
  isForeignClique,
  isInForce,
  putEntry,
  selectEntry,
} from './entries.js'
import { allowedGrantees } from './grant-reader.js'

export interface GrantChange {
  collection: string
  /** Empty for the whole collection. */
  rkey: string
  grantees: string[]
  effect: Effect
  expiresAt?: number
}

/** Adds entries. The owner's own cliques must exist; `assertJoined` checks other people's. */
export async function addEntries(write: OwnerWrite, change: GrantChange): Promise<void> {
  const { collection, rkey, effect, expiresAt } = change
  for (const grantee of change.grantees) {
    if (isClique(grantee) && !isForeignClique(grantee, write.owner)) {
      await requireOwnClique(write, grantee)
    }
    await putEntry(write, { collection, rkey, grantee }, effect, expiresAt)
  }
}

export class GrantWriter {
  constructor(
    private readonly db: Reader,
    private readonly ledger: Ledger,
    private readonly cliques: CliqueReader,
  ) {}

  async add(caller: Caller, change: GrantChange): Promise<void> {
    caller.scopes.assertShare(change.collection)
    if (change.expiresAt !== undefined && change.expiresAt <= Date.now()) {
      throw invalid('expiresAt is in the past')
    }
    if (change.effect === 'deny' && change.grantees.some((id) => isForeignClique(id, caller.did))) {
      throw invalid(
        'A deny can name a DID or one of your own cliques, but not the clique of another',
      )
    }
    await this.#assertJoined(caller, change.grantees)
    await this.ledger.write(caller.did, (write) => addEntries(write, change))
  }

  async remove(caller: Caller, { collection, rkey, grantees, effect }: GrantChange): Promise<void> {
    caller.scopes.assertShare(collection)
    // A grantee may be allowed a great many records, so that can take several transactions.
    for (let left = grantees; left.length > 0;) {
      left = await this.ledger.write(caller.did, async (write) => {
        for (const [index, grantee] of left.entries()) {
          const key = { collection, rkey, grantee }
          if (effect === 'deny') await liftDeny(write, key)
          else if (rkey) await unshareRecord(write, key)
          else if (await deleteSomeEntries(write, { ...key, effect })) return left.slice(index)
        }
        return []
      })
    }
  }

  /** A save that only repeats a grant goes through, even if the owner has left that clique. */
  async assertJoinedForWrites(
    caller: Caller,
    writes: { collection: string; rkey: string; grants: { grantee: string }[] }[],
  ): Promise<void> {
    const added: string[] = []
    for (const { collection, rkey, grants } of writes) {
      const foreign = grants
        .map(({ grantee }) => grantee)
        .filter((id) => isForeignClique(id, caller.did))
      if (foreign.length === 0) continue
      const allowed = await allowedGrantees(this.db, { owner: caller.did, collection, rkey })
      added.push(...foreign.filter((id) => !allowed.some(({ grantee }) => grantee === id)))
    }
    await this.#assertJoined(caller, added)
  }

  /** An owner may grant to another's clique only from inside it. This may ask another host. */
  async #assertJoined(caller: Caller, grantees: string[]): Promise<void> {
    const foreign = new Set(grantees.filter((grantee) => isForeignClique(grantee, caller.did)))
    await Promise.all([...foreign].map((clique) => this.cliques.assertMember(caller, clique)))
  }
}

async function liftDeny(write: OwnerWrite, key: EntryKey): Promise<void> {
  const entry = await write.tx.first(selectEntry, { ...key, owner: write.owner })
  if (entry?.effect === 'deny') await deleteEntry(write, entry)
}

async function unshareRecord(write: OwnerWrite, key: EntryKey): Promise<void> {
  const { tx, owner, now } = write
  const onCollection = await tx.first(selectEntry, { ...key, owner, rkey: '' })
  if (onCollection?.effect === 'allow' && isInForce(onCollection, now)) {
    if (onCollection.is_foreign) {
      throw invalid(
        "This clique is allowed the whole collection, and a deny cannot name another's clique. Remove the collection's grant, or deny the members by DID",
      )
    }
    return putEntry(write, key, 'deny')
  }
  const entry = await tx.first(selectEntry, { ...key, owner })
  if (entry?.effect === 'allow') await deleteEntry(write, entry)
}
