import type { CliqueState, Member, Role } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import { ActionButton, ActionForm, HandleField, useAction } from './actions.js'
import { didsOf } from './identities.js'
import { counted } from './format.js'
import { exceptionsFor, listedCliques, outerCliques } from './known-cliques.js'
import { List, pagesOf, useLoad } from './loading.js'
import { CliqueName, GranteeName } from './names.js'
import { RoleField, RoleOptions, rank, roleName } from './roles.js'
import { type User, useUser } from './user.js'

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

/** Whether the clique's share of a record hides a share of its collection that gives this person more. */
async function isHeldBack(user: User, clique: string, did: string): Promise<boolean> {
  const { pear, repo } = user
  const cliques = [clique, ...(await outerCliques(user, clique))]
  const pages = await Array.fromAsync(pagesOf((cursor) => pear.listReach({ repo, did, cursor })))
  const reach = pages.flatMap((page) => page.reach)
  const roles = new Map(reach.filter(({ rkey }) => !rkey).map((one) => [one.collection, one.role]))
  return reach.some(
    ({ collection, role, decidedBy }) =>
      decidedBy && cliques.includes(decidedBy.grantee) && rank(roles.get(collection)) > rank(role),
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
    const isOwn = cliqueOwner(clique) === user.owner
    const count = isOwn ? await exceptionsFor(user, clique) : 0
    const question = `Outside this clique they are freed from ${counted(count, 'exception')}, which may let them in. Remove them?`
    if (count > 0 && !confirm(question)) return
    const mayGain = isOwn && !isClique(member.did) && (await isHeldBack(user, clique, member.did))
    const warning =
      "Outside this clique, a collection's share may let them change or delete records that they can now only read. Remove them anyway?"
    if (mayGain && !confirm(warning)) return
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
