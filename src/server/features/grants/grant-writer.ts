import { ANYONE, isClique } from '../../../protocol/ids.js'
import type { Caller } from '../../access/callers/caller.js'
import { HIGHEST_RANK } from '../../access/policy.js'
import { invalid } from '../../errors.js'
import type { Reader } from '../../store/sql/database.js'
import type { Effect, Rank } from '../../store/sql/schema.js'
import type { Transactor } from '../../store/transactor.js'
import { WriteContext } from '../../store/write-context.js'
import type { CliqueReader } from '../cliques/clique-reader.js'
import { requireOwnClique } from '../cliques/clique-rows.js'
import { detachDeleted } from './deleted-records.js'
import {
  type EntryKey,
  type Grant,
  assertFewEntries,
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
    return grantee === ANYONE && role > HIGHEST_RANK.anyone
      ? 'anyone can be a reader or a contributor, but not a writer'
      : undefined
  if (grantee === ANYONE) return 'A deny cannot name anyone. Remove the allows instead'
  if (isForeignClique(grantee, owner))
    return 'A deny can name a DID or one of your own cliques, but not the clique of another'
  return role > 0 ? 'A deny has no role' : undefined
}

/** The owner's own cliques must exist; `assertJoined` checks other people's. */
async function addEntries(ctx: WriteContext, change: GrantChange): Promise<void> {
  const { collection, rkey, effect } = change
  for (const grantee of change.grantees) {
    if (isClique(grantee) && !isForeignClique(grantee, ctx.owner))
      await requireOwnClique(ctx, grantee)
    await putEntry(ctx, { collection, rkey, grantee }, effect, change)
    if (rkey && isClique(grantee)) await detachDeleted(ctx, { collection, rkey, grantee })
  }
  // A deny narrows access, and no limit may stand in the way of that.
  if (effect === 'allow') await assertFewEntries(ctx, change)
}

export class GrantWriter {
  constructor(
    private readonly db: Reader,
    private readonly transactor: Transactor,
    private readonly cliques: CliqueReader,
  ) {}

  async add(caller: Caller, change: GrantChange): Promise<void> {
    caller.scopes.assertShare(change.collection)
    if (change.expiresAt !== undefined && change.expiresAt <= this.transactor.clock.now()) {
      throw invalid('expiresAt is in the past')
    }
    for (const grantee of change.grantees) {
      const problem = problemWithEntry(caller.did, grantee, change.effect, change.role)
      if (problem) throw invalid(problem)
    }
    await this.#assertJoined(caller, change.grantees)
    await this.transactor.transact(caller.did, (ctx) => addEntries(ctx, change), { caller })
  }

  async remove(caller: Caller, { collection, rkey, grantees, effect }: GrantChange): Promise<void> {
    caller.scopes.assertShare(collection)
    // A grantee may be allowed a great many records, so that can take several transactions.
    for (let left = grantees; left.length > 0;) {
      left = await this.transactor.transact(
        caller.did,
        async (ctx) => {
          for (const [index, grantee] of left.entries()) {
            const key = { collection, rkey, grantee }
            if (effect === 'allow' && isClique(grantee) && (await detachDeleted(ctx, key)))
              return left.slice(index)
            if (effect === 'deny') await removeEntry(ctx, key, 'deny')
            else if (rkey) await unshareRecord(ctx, key)
            else if (await deleteSomeEntries(ctx, { ...key, effect })) return left.slice(index)
          }
          return []
        },
        { caller },
      )
    }
  }

  /** Undoes one share, or one deny, and nothing else. */
  async removeOnly(
    caller: Caller,
    { collection, rkey, grantees, effect }: GrantChange,
  ): Promise<void> {
    caller.scopes.assertShare(collection)
    const remove = async (ctx: WriteContext): Promise<void> => {
      for (const grantee of grantees) {
        const key = { collection, rkey, grantee }
        if (rkey && effect === 'allow' && isClique(grantee)) await detachDeleted(ctx, key)
        await removeEntry(ctx, key, effect)
      }
    }
    await this.transactor.transact(caller.did, remove, { caller })
  }

  /** As `assertJoined`, but a write that only repeats an existing grant passes, even if the owner has left that clique. */
  async assertJoinedForWrite(
    caller: Caller,
    { collection, rkey, grants }: { collection: string; rkey: string; grants: Grant[] },
  ): Promise<void> {
    const foreign = grants
      .map(({ grantee }) => grantee)
      .filter((id) => isForeignClique(id, caller.did))
    if (foreign.length === 0) return
    const allowed = await allowedGrantees(
      this.db,
      { owner: caller.did, collection, rkey },
      this.transactor.clock.now(),
    )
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

async function removeEntry(ctx: WriteContext, key: EntryKey, effect: Effect): Promise<void> {
  const entry = await ctx.tx.first(selectEntry, { ...key, owner: ctx.owner })
  if (entry?.effect === effect) await deleteEntry(ctx, entry)
}

async function unshareRecord(ctx: WriteContext, key: EntryKey): Promise<void> {
  const { tx, owner, now } = ctx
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
    return putEntry(ctx, key, 'deny')
  }
  await removeEntry(ctx, key, 'allow')
}
