import type { JSX } from 'preact'
import { cliqueOwner } from '../../protocol/ids.js'
import { inviteIn } from '../../protocol/invites.js'
import { ActionButton, ActionForm, HandleField } from '../actions.js'
import { didsOf } from '../identities.js'
import { List, Loaded, useLoad } from '../loading.js'
import { GranteeName, Handle, counted, forgetCliques, href } from '../names.js'
import { roleName } from '../roles.js'
import { useUser } from '../session.js'

export function CliquesPage(): JSX.Element {
  const { pear } = useUser()
  async function create(field: (name: string) => string): Promise<void> {
    const clique = await pear.createClique({
      name: field('name'),
      members: await didsOf(field('handles')),
    })
    forgetCliques()
    location.hash = href('clique', clique)
  }
  return (
    <>
      <h1>Cliques</h1>
      <section>
        <h2>Yours, and those you are in</h2>
        <List
          items={() => pear.cliques()}
          empty="None yet. A clique is a group that you can share with."
        >
          {({ clique, memberCount, role }) => (
            <>
              <div class="grow">
                <GranteeName id={clique} />
              </div>
              <span class="quiet">
                {counted(memberCount, 'member')} · {roleName(role)}
              </span>
            </>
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
    forgetCliques()
    // Not a new entry, so that the secret leaves the browser's history.
    location.replace(href('clique', clique))
  }

  return (
    <>
      <h1>An invite</h1>
      <section>
        <Loaded of={offer}>
          {({ clique, name = 'a clique', role }) => (
            <>
              <p>
                Join{' '}
                <strong>
                  <bdi>{name}</bdi>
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
