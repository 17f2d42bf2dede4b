import type { CliqueState, Member, Role } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import { ActionButton, ActionForm, HandleField, useAction } from './actions.js'
import { didsOf } from './identities.js'
import { listedCliques } from './known-cliques.js'
import { List, useLoad } from './loading.js'
import { CliqueName, GranteeName } from './names.js'
import { removalWarning } from './role-changes.js'
import { RoleField, RoleOptions, roleName } from './roles.js'
import { useUser } from './user.js'

export function Members({
  clique,
  role,
  isOwner: isOwn,
  members,
  nested,
  collections,
  revision,
}: CliqueState): JSX.Element {
  const user = useUser()
  const owner = cliqueOwner(clique)
  const { value: cliques = [] } = useLoad(() => listedCliques(user), [])
  const [repeated, setRepeated] = useState<string[]>([])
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
    // Adding must never change the role of someone who is in already.
    const present = await user.pear.getClique(clique)
    const isIn = (id: string): boolean =>
      present.members.some(({ did, inherited }) => did === id && !inherited) ||
      present.nested.some((inner) => inner.clique === id)
    const fresh = added.filter((id) => !isIn(id))
    const chosen = field('role') as Role
    if (fresh.length > 0)
      await user.pear.addMembers(clique, fresh, chosen === 'reader' ? {} : chosen)
    setRepeated(added.filter(isIn))
  }

  return (
    <section aria-label="Members">
      <h2>Members</h2>
      {isOwn && (
        <p class="quiet">Someone who is blocked is left out here, and returns when unblocked.</p>
      )}
      {!!collections?.length && (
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
      {repeated.map((id) => (
        <p key={id} role="status">
          <GranteeName id={id} /> was already a member, and keeps their role.
        </p>
      ))}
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
  const user = useUser()
  const { pear } = user
  const { problem, run } = useAction()

  async function remove(): Promise<void> {
    const warning = await removalWarning(user, clique, member.did)
    if (warning && !confirm(`${warning}Remove them anyway?`)) return
    await pear.removeMembers(clique, [member.did])
  }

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
      <ActionButton kind="danger" action={remove}>
        Remove
      </ActionButton>
    </>
  )
}
