import type { JSX } from 'preact'
import { cliqueOwner } from '../../protocol/ids.js'
import { inviteIn } from '../../protocol/invites.js'
import { ActionButton, ActionForm, HandleField } from '../actions.js'
import { href } from '../address.js'
import { OpensNothing } from '../closed-cliques.js'
import { counted, visible } from '../format.js'
import { didsOf } from '../identities.js'
import { cliquesInSight } from '../known-cliques.js'
import { List, Loaded, useLoad } from '../loading.js'
import { GranteeName, Handle } from '../names.js'
import { roleName } from '../roles.js'
import { useUser } from '../user.js'

function OpenInvites({ clique }: { clique: string }): JSX.Element {
  const { pear } = useUser()
  const { value = [], error } = useLoad(() => pear.listInvites(clique), [clique])
  if (error) return <> · its invite links did not load</>
  return <>{value.length > 0 && <strong> · {counted(value.length, 'open invite link')}</strong>}</>
}

export function CliquesPage(): JSX.Element {
  const user = useUser()
  const { pear, repo, link } = user
  async function create(field: (name: string) => string): Promise<void> {
    const name = visible(field('name'))
    if (!name) throw new Error('Give the clique a name.')
    const clique = await pear.createClique({ repo, name, members: await didsOf(field('handles')) })
    location.hash = link('clique', clique)
  }
  return (
    <>
      <h1>Cliques</h1>
      <section aria-label="Cliques">
        <p class="quiet">A clique is a group that you can share with.</p>
        <List items={() => cliquesInSight(user)} empty="None yet.">
          {({ clique, memberCount, role }) => (
            <div class="grow">
              <GranteeName id={clique} startsLine />
              {memberCount === undefined && <OpensNothing grantee={clique} />}
              <div class="quiet">
                {memberCount === undefined
                  ? 'Named in your shares'
                  : `${counted(memberCount, 'member')} · ${roleName(role)}`}
                {role === 'manager' && <OpenInvites clique={clique} />}
              </div>
            </div>
          )}
        </List>
      </section>
      <section>
        <h2>New clique</h2>
        <ActionForm submit="Create" action={create}>
          <label>
            Name
            <input name="name" required maxLength={64} />
          </label>
          <HandleField label="Members" />
        </ActionForm>
      </section>
      <section>
        <h2>Join a clique</h2>
        <ActionForm submit="Open" action={openInvite}>
          <label>
            Invite link
            <input name="invite" required autocomplete="off" spellcheck={false} />
          </label>
        </ActionForm>
      </section>
    </>
  )
}

async function openInvite(field: (name: string) => string): Promise<void> {
  const invite = inviteIn(field('invite'))
  if (!invite) throw new Error('This is not an invite, or it is cut short.')
  location.hash = href('join', invite)
}

export function JoinPage({ invite }: { invite: string }): JSX.Element {
  const { pear } = useUser()
  const offer = useLoad(() => pear.describeInvite(invite), [invite])

  async function accept(): Promise<void> {
    const { clique } = await pear.acceptInvite(invite)
    // Not a new entry, so that the secret leaves the browser's history.
    location.replace(href('clique', clique))
  }

  return (
    <>
      <h1>An invite</h1>
      <section>
        <Loaded of={offer}>
          {({ clique, name, role }) => (
            <>
              <p>
                Join{' '}
                <strong>
                  <bdi>{visible(name) ?? 'a clique'}</bdi>
                </strong>
                , which belongs to <Handle did={cliqueOwner(clique)} />, as a {role}? Its members
                will see that you are in it.
              </p>
              <ActionButton kind="primary" action={accept}>
                Join
              </ActionButton>
            </>
          )}
        </Loaded>
      </section>
    </>
  )
}
