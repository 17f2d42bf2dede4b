// The `grantees` of a write. Apps send back the list that they read, so a save must widen nothing.
import { isClique } from '../../../protocol/ids.js'
import { RANK } from '../../../protocol/roles.js'
import type { Caller } from '../../access/callers/caller.js'
import { invalid } from '../../errors.js'
import { parseGrantee, parseMicros } from '../../formats/identifiers.js'
import { WriteContext } from '../../store/write-context.js'
import { openCollections, requireOwnClique } from '../cliques/clique-rows.js'
import { assertFewEntries, type Grant, isForeignClique, isInForce, selectEntry } from './entries.js'

/** Leaves out those that have expired, as one may between an app's read and its save. */
export function parseGrants(now: number, grantees: object[] = []): Grant[] {
  const grants = new Map<string, Grant>()
  for (const given of grantees) {
    const grantee = parseGrantee(given)
    const time = (given as { expiresAt?: unknown }).expiresAt
    if (time !== undefined && typeof time !== 'string')
      throw invalid("A grantee's expiresAt must be a time")
    const expiresAt = time === undefined ? undefined : Math.floor(parseMicros(time) / 1000)
    if ((expiresAt ?? Infinity) > now) grants.set(grantee, { grantee, expiresAt })
  }
  return [...grants.values()]
}

/** The entries that an owner's write is to add. It changes nothing itself. */
export async function planGrants(
  ctx: WriteContext,
  caller: Caller,
  key: { collection: string; rkey: string },
  grants: Grant[],
  isUpdate: boolean,
): Promise<Grant[]> {
  const planned: Grant[] = []
  for (const grant of grants) {
    const { grantee } = grant
    if (isUpdate && (await isAllowedAlready(ctx, key, grantee))) continue
    const own =
      isClique(grantee) &&
      !isForeignClique(grantee, ctx.owner) &&
      (await requireOwnClique(ctx, grantee))
    // An app may put a record into a clique for its owner, as it may for any member.
    const isIntoClique = !isUpdate && own && openCollections(own).includes(key.collection)
    if (!isIntoClique) caller.scopes.assertShareOnWrite(key.collection)
    planned.push({ ...grant, role: isIntoClique ? RANK.writer : RANK.reader })
  }
  if (isUpdate && planned.length > 0) await assertFewEntries(ctx, key, planned.length)
  return planned
}

// A new entry would drop the old one's expiry, or outrank the denies on the collection.
async function isAllowedAlready(
  { tx, owner, now }: WriteContext,
  { collection, rkey }: { collection: string; rkey: string },
  grantee: string,
): Promise<boolean> {
  for (const level of [rkey, '']) {
    const entry = await tx.first(selectEntry, { owner, collection, rkey: level, grantee })
    if (entry && isInForce(entry, now)) return entry.effect === 'allow'
  }
  return false
}
