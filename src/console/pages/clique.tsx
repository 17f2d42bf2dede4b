import type { CliqueState, Member, Role } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useEffect, useMemo, useState } from 'preact/hooks'
import { cliqueOwner, isClique } from '../../protocol/ids.js'
import { ActionButton, ActionForm, HandleField, useAction } from '../actions.js'
import { didsOf } from '../identities.js'
import { Invites } from '../invites.js'
import { List, Loaded, useLoad } from '../loading.js'
import { CliqueName, GranteeName, forgetCliques, href, joinedCliques } from '../names.js'
import { RoleField, RoleOptions, roleName } from '../roles.js'
import { useUser } from '../session.js'

export function CliquePage({ clique }: { clique: string }): JSX.Element {
  const { did, pear } = useUser()
  const live = useMemo(() => pear.followClique(clique), [clique])
  const [, redraw] = useState({})
  useEffect(() => live.subscribe(() => redraw({})), [live])
  const { current } = live
  const isOwn = cliqueOwner(clique) === did

  async function end(): Promise<void> {
    await (isOwn ? pear.deleteClique(clique) : pear.leaveClique(clique))
    forgetCliques()
    location.hash = href('cliques')
  }

  return (
    <>
      <h1>
        <CliqueName clique={clique} name={current?.name} />
      </h1>
      <Loaded
        of={{
          value: current,
          error: current ? undefined : (live.error as Error),
          reload: () => location.reload(),
        }}
      >
        {(state) => (
          <>
            <Members {...state} />
            {state.role === 'manager' && (
              <Invites
                clique={clique}
                upTo={isOwn ? 'manager' : 'writer'}
                version={state.revision}
              />
            )}
            {isOwn && <Rename {...state} />}
            <ActionButton
              kind="danger"
              action={end}
              confirm={
                isOwn
                  ? 'Delete this clique? Its members lose what is shared with it.'
                  : 'Leave this clique? What you added stays with its owner.'
              }
            >
              {isOwn ? 'Delete this clique' : 'Leave this clique'}
            </ActionButton>
          </>
        )}
      </Loaded>
    </>
  )
}

function Members({
  clique,
  role,
  members,
  nested,
  collections,
  revision,
}: CliqueState): JSX.Element {
  const user = useUser()
  const owner = cliqueOwner(clique)
  const isOwn = owner === user.did
  const { value: cliques = [] } = useLoad(() => joinedCliques(user), [])
  const nestable = cliques.filter(
    (one) => isOwn && one.clique !== clique && cliqueOwner(one.clique) === owner,
  )
  const mayChange = (member: Member): boolean =>
    member.did !== owner &&
    !member.inherited &&
    (isOwn || (role === 'manager' && member.role !== 'manager'))

  async function* rows(): AsyncGenerator<Member> {
    yield* nested.map((inner) => ({ did: inner.clique, role: inner.role as Role }))
    yield* members
  }

  async function add(field: (name: string) => string): Promise<void> {
    const added = [...(await didsOf(field('handles'))), field('clique')].filter(Boolean)
    if (added.length === 0) throw new Error('Type a handle.')
    await user.pear.addMembers(clique, added, field('role') as Role)
  }

  return (
    <section>
      <h2>Members</h2>
      {collections && (
        <p class="quiet">Contributors can add records to {collections.join(', ')}.</p>
      )}
      <List items={rows} version={revision} empty="Nobody.">
        {(member) => (
          <>
            <div class="grow">
              <GranteeName id={member.did} />
              {member.inherited && <div class="quiet">Through a nested clique</div>}
            </div>
            {mayChange(member) ? (
              <MemberControls
                clique={clique}
                member={member}
                upTo={isOwn && !isClique(member.did) ? 'manager' : 'writer'}
              />
            ) : (
              <span class="quiet">{member.did === owner ? 'Owner' : roleName(member.role)}</span>
            )}
          </>
        )}
      </List>
      {role === 'manager' && (
        <ActionForm submit="Add" action={add}>
          <HandleField label="Add members" />
          {nestable.length > 0 && (
            <label>
              Or all of a clique
              <select name="clique">
                <option value="">None</option>
                {nestable.map((one) => (
                  <option key={one.clique} value={one.clique}>
                    <CliqueName clique={one.clique} />
                  </option>
                ))}
              </select>
            </label>
          )}
          <RoleField label="Add as" upTo={isOwn ? 'manager' : 'writer'} />
        </ActionForm>
      )}
    </section>
  )
}

function MemberControls({
  clique,
  member,
  upTo,
}: {
  clique: string
  member: Member
  upTo: Role
}): JSX.Element {
  const { pear } = useUser()
  const { problem, run } = useAction()
  return (
    <>
      {problem}
      <select
        aria-label="Role"
        value={member.role}
        onChange={({ currentTarget: { value } }) =>
          run(() => pear.addMembers(clique, [member.did], value as Role))
        }
      >
        <RoleOptions upTo={upTo} />
      </select>
      <ActionButton kind="danger" action={() => pear.removeMembers(clique, [member.did])}>
        Remove
      </ActionButton>
    </>
  )
}

function Rename({ clique }: CliqueState): JSX.Element {
  const { pear } = useUser()

  async function rename(field: (name: string) => string): Promise<void> {
    await pear.updateClique(clique, { name: field('name') })
    forgetCliques()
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
