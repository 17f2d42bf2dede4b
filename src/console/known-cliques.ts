import { type Clique, PearError } from 'pear-pds/client'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import type { User } from './user.js'

/** Those that the user owns or is in. In a group's home, only the home's own. */
export function listedCliques({ pear, home, once }: User): Promise<Clique[]> {
  return once('cliques', async () =>
    (await Array.fromAsync(pear.cliques())).filter(
      ({ clique }) => !home || home.isOwn || cliqueOwner(clique) === home.did,
    ),
  )
}

/** Also those that the owner shares with but the host does not list, such as a muted person's. */
export async function* cliquesInSight(
  user: User,
): AsyncGenerator<Pick<Clique, 'clique'> & Partial<Clique>> {
  const listed = await listedCliques(user)
  yield* listed
  const seen = new Set(listed.map(({ clique }) => clique))
  for await (const { grantee } of user.pear.permissions({ repo: user.repo })) {
    // An entry can outlast a deleted clique of the owner's, until the host has swept it.
    if (!isClique(grantee) || seen.has(grantee) || cliqueOwner(grantee) === user.owner) continue
    seen.add(grantee)
    yield { clique: grantee }
  }
}

/** The owner's cliques whose members can add records to a collection, with no share of it. */
export async function cliquesAddingTo(user: User, collection: string): Promise<string[]> {
  return (await listedCliques(user))
    .filter(
      (one) => cliqueOwner(one.clique) === user.owner && one.collections?.includes(collection),
    )
    .map(({ clique }) => clique)
}

/** Other people's cliques that the owner shares with, and to which this person can add members. */
export async function cliquesRunBy(user: User, did: string): Promise<string[]> {
  const shared = new Set<string>()
  for await (const { grantee } of user.pear.permissions({ repo: user.repo }))
    if (isClique(grantee) && cliqueOwner(grantee) !== user.owner) shared.add(grantee)
  const isRun = (clique: string): Promise<boolean> =>
    user
      .once(clique, () => user.pear.getClique(clique))
      .then(
        ({ members }) => members.some((one) => one.did === did && one.role === 'manager'),
        // A clique that the owner has left opens nothing, but one whose host is down will again.
        (error) =>
          cliqueOwner(clique) === did &&
          !(error instanceof PearError && error.error === 'Forbidden'),
      )
  // One at a time, so that slow hosts cannot take all the browser's connections and hold up a block.
  const run: string[] = []
  for (const clique of shared) if (await isRun(clique)) run.push(clique)
  return run
}

/** The cliques that this one is nested in, at any depth. Only its owner can tell. */
export async function outerCliques(user: User, clique: string): Promise<string[]> {
  const siblings = (await listedCliques(user)).filter(
    (one) => cliqueOwner(one.clique) === cliqueOwner(clique),
  )
  const reached = new Set([clique])
  for (const inner of reached)
    for (const { clique: other } of siblings) {
      if (reached.has(other)) continue
      const { nested } = await user.once(other, () => user.pear.getClique(other))
      if (nested.some((one) => one.clique === inner)) reached.add(other)
    }
  return [...reached].slice(1)
}

/** How many denies a member of the owner's clique escapes by leaving it. */
export async function exceptionsFor(user: User, clique: string): Promise<number> {
  let count = 0
  for (const grantee of [clique, ...(await outerCliques(user, clique))])
    for await (const { effect } of user.pear.permissions({ repo: user.repo, grantee }))
      if (effect === 'deny') count++
  return count
}
