import { ANYONE, isClique } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import type { Ledger } from '../../store/ledger.js'
import { OwnerWrite } from '../../store/owner-write.js'
import type { Reader } from '../../store/sql/database.js'
import type { Effect, Rank } from '../../store/sql/schema.js'
import type { CliqueReader } from '../cliques/clique-reader.js'
import { requireOwnClique } from '../cliques/clique-rows.js'
import {
  type EntryKey,
  type Grant,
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
  role?: Rank
}

/** Why no entry can be like this, if none can. */
export function problemWithEntry(
  owner: string,
  grantee: string,
  effect: Effect,
  role: Rank = 0,
): string | undefined {
  if (effect === 'allow')
    return grantee === ANYONE && role >= RANK.writer
      ? 'anyone can be a reader or a contributor, but not a writer'
      : undefined
  if (grantee === ANYONE) return 'A deny cannot name anyone. Remove the allows instead'
  if (isForeignClique(grantee, owner))
    return 'A deny can name a DID or one of your own cliques, but not the clique of another'
  return role > 0 ? 'A deny has no role' : undefined
}

/** The owner's own cliques must exist; `assertJoined` checks other people's. */
async function addEntries(write: OwnerWrite, change: GrantChange): Promise<void> {
  const { collection, rkey, effect } = change
  for (const grantee of change.grantees) {
    if (isClique(grantee) && !isForeignClique(grantee, write.owner))
      await requireOwnClique(write, grantee)
    await putEntry(write, { collection, rkey, grantee }, effect, change)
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
    for (const grantee of change.grantees) {
      const problem = problemWithEntry(caller.did, grantee, change.effect, change.role)
      if (problem) throw invalid(problem)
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
  async assertJoinedForWrite(
    caller: Caller,
    { collection, rkey, grants }: { collection: string; rkey: string; grants: Grant[] },
  ): Promise<void> {
    const foreign = grants
      .map(({ grantee }) => grantee)
      .filter((id) => isForeignClique(id, caller.did))
    if (foreign.length === 0) return
    const allowed = await allowedGrantees(this.db, { owner: caller.did, collection, rkey })
    await this.#assertJoined(
      caller,
      foreign.filter((id) => !allowed.some(({ grantee }) => grantee === id)),
    )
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
    if (key.grantee === ANYONE) {
      throw invalid(
        "Anyone is allowed the whole collection, and a deny cannot name anyone. Remove the collection's grant",
      )
    }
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
