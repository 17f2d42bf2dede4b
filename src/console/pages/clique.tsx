import type { CliqueState } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useEffect, useMemo, useState } from 'preact/hooks'
import { ActionButton, ActionForm } from '../actions.js'
import { Outside, isRefusal } from '../closed-cliques.js'
import { explain } from '../errors.js'
import { counted, visible } from '../format.js'
import { Invites } from '../invites.js'
import { exceptionsFor, outerCliques } from '../known-cliques.js'
import { Loaded, useLoad, useVersion } from '../loading.js'
import { Members } from '../members.js'
import { CliqueName, GranteeName } from '../names.js'
import { asOwnerOf, deletionWarning, leavingWarning } from '../role-changes.js'
import { SharesWith } from '../shares.js'
import { useUser } from '../user.js'

export function CliquePage({ clique }: { clique: string }): JSX.Element {
  const { pear, hasPear, home } = useUser()
  const live = useMemo(() => pear.followClique(clique), [clique])
  const [, redraw] = useState({})
  useEffect(() => live.subscribe(() => redraw({})), [live])
  const [version, onChange] = useVersion()
  const error = live.error as Error | undefined
  const isOutside = isRefusal(error)
  const current = isOutside ? undefined : live.current

  return (
    <>
      <h1>
        <CliqueName clique={clique} name={current?.name} startsLine />
      </h1>
      {current && error && (
        <p class="notice warning place" role="status">
          This may be out of date. {explain(error)}
        </p>
      )}
      {isOutside ? (
        <Outside clique={clique} />
      ) : (
        <Loaded
          of={{
            value: current,
            error: current ? undefined : error,
            reload: () => location.reload(),
          }}
        >
          {(state) => <Members {...state} />}
        </Loaded>
      )}
      {/* Also while its members cannot be listed, so that a share can always be undone. */}
      {(hasPear || home) && (
        <SharesWith
          grantee={clique}
          title={home ? 'What it opens here' : 'What it opens of yours'}
          version={version}
          onChange={onChange}
        />
      )}
      {current?.isOwner && <Outer clique={clique} />}
      {current?.role === 'manager' && (
        <Invites
          clique={clique}
          upTo={current.isOwner ? 'manager' : 'writer'}
          version={current.revision}
        />
      )}
      {current?.isOwner && <Rename {...current} />}
      {current && <End {...current} />}
    </>
  )
}

function Outer({ clique }: { clique: string }): JSX.Element {
  const user = useUser()
  const outer = useLoad(() => outerCliques(user, clique), [clique])
  return (
    <Loaded of={outer}>
      {(cliques) =>
        cliques.map((one) => (
          <p key={one} class="notice place">
            <span>
              Its members are also in <GranteeName id={one} />, so see what that opens too.
            </span>
          </p>
        ))
      }
    </Loaded>
  )
}

function Rename({ clique }: CliqueState): JSX.Element {
  const { pear } = useUser()
  async function rename(field: (name: string) => string): Promise<void> {
    const name = visible(field('name'))
    if (!name) throw new Error('Give the clique a name.')
    await pear.updateClique(clique, { name })
  }
  return (
    <section>
      <ActionForm submit="Rename" action={rename}>
        <label>
          New name
          <input name="name" required maxLength={64} />
        </label>
      </ActionForm>
    </section>
  )
}

function End({ clique, isOwner, members }: CliqueState): JSX.Element {
  const user = useUser()
  const { pear, repo, hasPear, link } = user
  async function end(): Promise<void> {
    const entries =
      hasPear || repo ? await Array.fromAsync(pear.permissions({ repo, grantee: clique })) : []
    const allows = entries.filter(({ effect }) => effect === 'allow').length
    const denies = isOwner ? await exceptionsFor(asOwnerOf(user, clique) ?? user, clique) : 0
    // The host refuses this, so no question may promise it.
    if (denies > 0)
      throw new Error(
        `It cannot be deleted while its members are kept out by ${counted(denies, 'exception')}, for it or for a clique that it is in. Remove that first.`,
      )
    const question = isOwner
      ? `Delete this clique of ${counted(members.length, 'member')}? That ends ${counted(allows, 'share')} here, and any that others have made with it.`
      : `Leave this clique? What you added stays with its owner. It stops ${counted(allows, 'share')} of yours with it.`
    const warning = await (isOwner ? deletionWarning : leavingWarning)(user, clique)
    if (!confirm(`${question} ${warning}`.trim())) return
    await (isOwner ? pear.deleteClique(clique) : pear.leaveClique(clique))
    location.hash = link('cliques')
  }
  return (
    <ActionButton kind="danger" action={end}>
      {isOwner ? 'Delete this clique' : 'Leave this clique'}
    </ActionButton>
  )
}
