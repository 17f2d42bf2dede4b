// Other people's cliques that the user has left, or that are shut to them for another reason.
import { PearError } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import { ActionButton } from './actions.js'
import { useLoad } from './loading.js'
import { type User, useUser } from './user.js'

export function isRefusal(error: unknown): boolean {
  return error instanceof PearError && error.error === 'Forbidden'
}

/** As the clique's host says, which is whom the rule asks. A host that is down has said nothing. */
export function closureOf(user: User, clique: string): Promise<'outside' | 'inactive' | undefined> {
  return user.once(`closure ${clique}`, () =>
    user
      .once(clique, () => user.pear.getClique(clique))
      .then(
        () => undefined,
        (error) => {
          if (isRefusal(error)) return 'outside'
          if (['RepoDeactivated', 'RepoTakendown'].includes(error.error)) return 'inactive'
          throw error
        },
      ),
  )
}

/** For a grantee of the owner's. It shows nothing while shares with it count. */
export function OpensNothing({ grantee }: { grantee: string }): JSX.Element | null {
  const user = useUser()
  // The answer is about the user, and a home's shares do not depend on its steward's cliques.
  const isForeign = isClique(grantee) && cliqueOwner(grantee) !== user.owner && !user.repo
  const { value } = useLoad(
    async () => (isForeign ? closureOf(user, grantee) : undefined),
    [grantee],
  )
  if (!value) return null
  return (
    <div class="deny">
      {value === 'outside'
        ? 'Opens nothing now. It would count again if you were back in that clique.'
        : "Opens nothing now. It would count again if its owner's account were active."}
    </div>
  )
}

/** A blocked member keeps a place that they cannot see. All outsiders get this, so it tells them nothing. */
export function Outside({ clique }: { clique: string }): JSX.Element {
  const { pear } = useUser()
  const [isSent, setSent] = useState(false)
  async function leave(): Promise<void> {
    await pear.leaveClique(clique).catch((error) => isRefusal(error) || Promise.reject(error))
    setSent(true)
  }
  return (
    <section aria-label="Members">
      <p>You are not in this clique, or it no longer exists.</p>
      <p class="quiet">If you did not leave it yourself, its owner may be keeping your place.</p>
      <ActionButton action={leave}>Give up any place in it</ActionButton>
      <p class="quiet" role="status">
        {isSent && 'Sent. Its server does not say whether you had a place.'}
      </p>
    </section>
  )
}
