import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { cliqueOwner } from '../../protocol/ids.js'
import { ActionButton, ActionForm, HandleField } from '../actions.js'
import { didsOf } from '../identities.js'
import { List } from '../loading.js'
import { CliqueName, GranteeName, Handle, counted, forgetCliques, href } from '../names.js'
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
          {({ clique, memberCount }) => (
            <>
              <div class="grow">
                <GranteeName id={clique} />
              </div>
              <span class="quiet">{counted(memberCount, 'member')}</span>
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
    </>
  )
}

export function CliquePage({ clique }: { clique: string }): JSX.Element {
  const { did, pear } = useUser()
  const [version, setVersion] = useState(0)
  const changed = (): void => setVersion((n) => n + 1)
  const owner = cliqueOwner(clique)
  const isOwn = owner === did

  async function add(field: (name: string) => string): Promise<void> {
    await pear.addMembers(clique, await didsOf(field('handles'))).then(changed)
  }
  async function remove(): Promise<void> {
    await pear.deleteClique(clique)
    forgetCliques()
    location.hash = href('cliques')
  }

  return (
    <>
      <h1>
        <CliqueName clique={clique} />
      </h1>
      <section>
        <h2>Members</h2>
        <List items={() => pear.members(clique)} version={version} empty="Nobody.">
          {(member) => (
            <>
              <div class="grow">
                <Handle did={member} />
              </div>
              {member === owner && <span class="quiet">Owner</span>}
              {member !== owner && isOwn && (
                <ActionButton
                  kind="danger"
                  action={() => pear.removeMembers(clique, [member]).then(changed)}
                >
                  Remove
                </ActionButton>
              )}
            </>
          )}
        </List>
        {isOwn && (
          <ActionForm submit="Add" action={add}>
            <HandleField label="Add members" required />
          </ActionForm>
        )}
      </section>
      {isOwn && (
        <ActionButton
          kind="danger"
          action={remove}
          confirm="Delete this clique? Its members lose what is shared with it."
        >
          Delete this clique
        </ActionButton>
      )}
    </>
  )
}
