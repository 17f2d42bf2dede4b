// A record's own entries decide before its collection's, so taking one away can raise a role, and adding
// one can lower it. The host says who has what now, and by which entry. It cannot try a change out, so
// every question here says "may".
import type { Permission, PersonAccess, Role } from 'pear-pds/client'
import { ANYONE, cliqueOwner, isClique } from '../protocol/ids.js'
import type { Target } from './access.js'
import { counted } from './format.js'
import { identify } from './identities.js'
import { exceptionsFor, listedCliques, outerCliques } from './known-cliques.js'
import { pagesOf } from './loading.js'
import { rank } from './roles.js'
import { type User, newCache } from './user.js'

type Answer = Partial<Pick<PersonAccess, 'role' | 'decidedBy' | 'canChange'>>

interface Answers {
  /** For each person whom the rule lists, and under `ANYONE` for the rest. */
  answers: Map<string, Answer>
  isUncertain: boolean
}

/** These people stop matching the shares with these cliques. */
interface Departure {
  cliques: string[]
  dids: string[]
}

const MOST_NAMES = 5

async function namesOf(dids: string[]): Promise<string> {
  const nameOf = async (did: string): Promise<string> => {
    if (did === ANYONE) return 'anyone who is signed in'
    const handle = (await identify(did).catch(() => undefined))?.handle
    return handle && handle !== 'handle.invalid' ? `@${handle}` : did
  }
  const names = await Promise.all(dids.slice(0, MOST_NAMES).map(nameOf))
  if (dids.length > MOST_NAMES) names.push(counted(dids.length - MOST_NAMES, 'other'))
  return new Intl.ListFormat('en').format(names)
}

async function answersAt({ pear, repo }: User, target: Target): Promise<Answers> {
  const answers = new Map<string, Answer>()
  let isUncertain = false
  for await (const page of pagesOf((cursor) => pear.listAccess({ repo, ...target, cursor }))) {
    for (const one of [...page.people, ...page.refused]) answers.set(one.did, one)
    if (page.anyone) answers.set(ANYONE, page.anyone)
    isUncertain ||= !!page.unreachable?.length
  }
  return { answers, isUncertain }
}

/** The most that they may have. A clique that could not be asked may make anyone a writer. */
function highestRank({ answers, isUncertain }: Answers, did: string): number {
  return rank(isUncertain ? 'writer' : (answers.get(did) ?? answers.get(ANYONE))?.role)
}

/** Each person and record where one of the cliques decides, and gives less than the collection does. */
async function* heldBack(
  user: User,
  { cliques, dids }: Departure,
): AsyncGenerator<{ did: string; record: string }> {
  const { pear, repo } = user
  const collections = new Map<string, Answers>()
  for (const grantee of cliques)
    for await (const { collection, rkey } of pear.permissions({ repo, grantee }))
      if (rkey && !collections.has(collection))
        collections.set(collection, await answersAt(user, { collection }))

  for (const did of new Set(dids)) {
    if (![...collections.values()].some((one) => highestRank(one, did) > rank('reader'))) continue
    for await (const { reach } of pagesOf((cursor) => pear.listReach({ repo, did, cursor })))
      for (const { collection, rkey, role, decidedBy } of reach) {
        const whole = collections.get(collection)
        const isHeld = rkey && decidedBy && cliques.includes(decidedBy.grantee)
        if (isHeld && whole && highestRank(whole, did) > rank(role))
          yield { did, record: `${user.owner}/${collection}/${rkey}` }
      }
  }
}

/** The user as the clique's owner, if they are that or its steward. */
export function asOwnerOf(user: User, clique: string): User | undefined {
  const owner = cliqueOwner(clique)
  const home = user.homes.find(({ did }) => did === owner)
  // A question must not rest on what the page loaded a while ago.
  const once = newCache()
  if (owner === user.owner) return { ...user, once }
  return home && { ...user, owner, home, repo: owner, once }
}

/** The clique, and those in which a place may end with a place in it. Only an owner sees the nesting. */
async function endingWith(user: User, clique: string, did?: string): Promise<string[]> {
  const owner = asOwnerOf(user, clique)
  if (owner) return [clique, ...(await outerCliques(owner, clique))]
  const cliques = [clique]
  for (const { clique: other } of await listedCliques({ ...user, once: newCache() })) {
    if (other === clique || cliqueOwner(other) !== cliqueOwner(clique)) continue
    const { members } = await user.pear.getClique(other)
    if (members.some((one) => one.did === did && one.inherited)) cliques.push(other)
  }
  return cliques
}

async function membersOf({ pear }: User, cliques: string[]): Promise<string[]> {
  const dids: string[] = []
  for (const clique of cliques) for await (const did of pear.members(clique)) dids.push(did)
  return dids
}

/** It covers the data that the user manages. What others have shared with the clique is theirs to see. */
async function gainWarning(
  user: User,
  clique: string,
  { cliques, dids }: Departure,
): Promise<string> {
  const owner = asOwnerOf(user, clique)
  const stores = [
    ...(user.hasPear || user.repo ? [user] : []),
    ...(owner && owner.owner !== user.owner ? [owner] : []),
  ]
  const [people, records] = [new Set<string>(), new Set<string>()]
  for (const store of stores) {
    // Shares with another's clique count only while their maker is in it, so they end for all its members.
    const isLeaving = store.owner !== cliqueOwner(clique) && dids.includes(store.owner)
    const departure = { cliques, dids: isLeaving ? await membersOf(user, cliques) : dids }
    for await (const { did, record } of heldBack(store, departure)) {
      people.add(did)
      records.add(record)
    }
  }
  if (records.size === 0) return ''
  return `${await namesOf([...people])} may then be able to change or delete ${counted(records.size, 'record')}, since a share of the whole collection can take over from the clique's and give more. `
}

// Each warning is empty, or ends in a space so that a question can follow.

export async function deletionWarning(user: User, clique: string): Promise<string> {
  const cliques = await endingWith(user, clique)
  return gainWarning(user, clique, { cliques, dids: await membersOf(user, [clique]) })
}

export async function leavingWarning(user: User, clique: string): Promise<string> {
  const cliques = await endingWith(user, clique, user.did)
  return gainWarning(user, clique, { cliques, dids: [user.did] })
}

export async function exceptionsWarning(user: User, clique: string): Promise<string> {
  const owner = asOwnerOf(user, clique)
  const count = owner ? await exceptionsFor(owner, clique) : 0
  if (count === 0) return ''
  return `Outside this clique they may be freed from ${counted(count, 'exception')}, which may let them in. `
}

/** `member` is a person, or a nested clique. */
export async function removalWarning(user: User, clique: string, member: string): Promise<string> {
  const cliques = await endingWith(user, clique, member)
  const dids = isClique(member) ? await membersOf(user, [member]) : [member]
  return (
    (await exceptionsWarning(user, clique)) + (await gainWarning(user, clique, { cliques, dids }))
  )
}

/** For undoing a share. */
export async function undoingWarning(user: User, entry: Permission): Promise<string> {
  const { collection, rkey, grantee, effect } = entry
  if (!rkey || effect !== 'allow') return ''
  const whole = await answersAt(user, { collection })
  const mayHaveMore = (did: string, role = 'reader'): boolean =>
    highestRank(whole, did) > rank(role)
  if (![ANYONE, ...whole.answers.keys()].some((did) => mayHaveMore(did))) return ''
  const { answers, isUncertain } = await answersAt(user, { collection, rkey })
  const raised = [...answers].flatMap(([did, { role, decidedBy }]) =>
    decidedBy?.rkey && decidedBy.grantee === grantee && mayHaveMore(did, role) ? did : [],
  )
  if (raised.length === 0 && !isUncertain) return ''
  const who =
    raised.length > 0 ? await namesOf(raised) : 'someone in a clique that could not be checked'
  return `Without this share, the collection's shares apply to this record, so ${who} may be able to change or delete it. `
}

/** For a new share of one record. */
export async function loweringWarning(
  user: User,
  target: Target,
  grantees: string[],
  role: Role,
): Promise<string> {
  const { answers, isUncertain } = await answersAt(user, target)
  const isAtRisk = (now?: Answer): boolean =>
    !!now?.decidedBy && !now.decidedBy.rkey && now.canChange !== false && now.role !== 'reader'
  // Most shares lower nobody, and must not depend on the host of the clique that they name.
  if (!isUncertain && ![...answers.values()].some(isAtRisk)) return ''
  const offered = new Map<string, number>()
  const offer = (did: string, most: Role = role): unknown =>
    offered.set(did, Math.max(offered.get(did) ?? -1, Math.min(rank(role), rank(most))))
  for (const grantee of grantees) {
    if (isClique(grantee))
      for (const one of (await user.pear.getClique(grantee)).members) offer(one.did, one.role)
    else for (const did of grantee === ANYONE ? answers.keys() : [grantee]) offer(did)
  }
  const lowered = [...offered.keys()].filter((did) => {
    const now = answers.get(did) ?? answers.get(ANYONE)
    return isAtRisk(now) && rank(now?.role) > offered.get(did)!
  })
  const named =
    lowered.length > 0
      ? `${await namesOf(lowered)} may no longer be able to change or delete this record, since its own share counts in place of the collection's, which gives them more. `
      : ''
  const unchecked =
    isUncertain && [...offered.values()].some((one) => one < rank('writer'))
      ? 'A clique could not be checked. Anyone who can change this record through it may lose that. '
      : ''
  return named + unchecked
}
