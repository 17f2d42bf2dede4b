import type { JSX } from 'preact'
import { ANYONE } from '../../protocol/ids.js'
import { ActionForm, HandleField } from '../actions.js'
import { formatTime } from '../format.js'
import { oneDidOf } from '../identities.js'
import { cliquesInSight } from '../known-cliques.js'
import { List } from '../loading.js'
import { GranteeName, PersonLink } from '../names.js'
import { useUser } from '../user.js'

type Row = { did: string } | { unlisted: string }

export function PeoplePage(): JSX.Element {
  const user = useUser()
  const { pear, repo, home, link } = user

  async function find(field: (name: string) => string): Promise<void> {
    location.hash = link('person', await oneDidOf(field('handles')))
  }

  async function* mentioned(): AsyncGenerator<Row> {
    for (const did of home?.stewards ?? []) yield { did }
    for await (const { grantee } of pear.permissions({ repo }))
      if (grantee === ANYONE || grantee.startsWith('did:')) yield { did: grantee }
    for await (const { clique } of cliquesInSight(user)) {
      try {
        for await (const did of pear.members(clique)) yield { did }
      } catch {
        yield { unlisted: clique }
      }
    }
  }

  async function* people(): AsyncGenerator<Row> {
    const seen = new Set([user.did, user.owner])
    for await (const row of mentioned()) {
      if ('did' in row && seen.has(row.did)) continue
      if ('did' in row) seen.add(row.did)
      yield row
    }
  }

  return (
    <>
      <h1>People</h1>
      <section>
        <p>A person's page shows all that they can reach here, and lets you block them.</p>
        <ActionForm submit="Find" action={find}>
          <HandleField label="Find anyone by handle" required />
        </ActionForm>
      </section>
      <section aria-label="In shares and cliques">
        <h2>In shares and cliques</h2>
        <List items={people} empty="Nobody yet.">
          {(row) =>
            'unlisted' in row ? (
              <p class="notice warning">
                The members of <GranteeName id={row.unlisted} /> could not be listed.
              </p>
            ) : row.did === ANYONE ? (
              <a href={link('person', ANYONE)}>Anyone who is signed in</a>
            ) : (
              <PersonLink did={row.did} />
            )
          }
        </List>
      </section>
      <section aria-label="Blocked">
        <h2>Blocked</h2>
        <List items={() => pear.blocked({ repo })} empty="Nobody is blocked.">
          {({ did, since }) => (
            <>
              <div class="grow">
                <PersonLink did={did} />
              </div>
              <span class="quiet">Since {formatTime(since)}</span>
            </>
          )}
        </List>
      </section>
    </>
  )
}
