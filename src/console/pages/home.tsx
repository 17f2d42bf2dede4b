import type { Home } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ActionButton, ActionForm, HandleField } from '../actions.js'
import { href } from '../address.js'
import { downloadExport } from '../download.js'
import { counted, formatTime } from '../format.js'
import { oneDidOf } from '../identities.js'
import { Loaded, useLoad } from '../loading.js'
import { PersonLink } from '../names.js'
import { homeName, useUser } from '../user.js'

const STATUSES: Record<string, string> = {
  moving: 'It is moving to another server, and takes no changes meanwhile.',
  arriving: 'It is still arriving from another server.',
  takendown: "This server's operator has taken it down.",
  left: 'It has moved to another server.',
}

export function HomePage({ home: known }: { home: Home }): JSX.Element {
  const { pear, reloadHomes } = useUser()
  const { did } = known
  const home = useLoad(() => pear.getHome(did), [known])

  async function remove(): Promise<void> {
    const { collections } = await pear.describeRepo({ repo: did })
    const count = collections.reduce((sum, { recordCount }) => sum + recordCount, 0)
    const question = `Delete this home, with ${counted(count, 'record')}? It closes for everyone at once. A steward can restore it for 30 days, and then it is erased.`
    if (confirm(question)) await pear.deleteHome(did).then(reloadHomes)
  }

  return (
    <>
      <h1>
        <bdi>{homeName(known)}</bdi>
      </h1>
      <Loaded of={home}>
        {({ status, erasesAt, stewards }) =>
          status === 'deleted' ? (
            <section>
              <p role="status">
                This home is deleted, and closed to everyone.
                {erasesAt && ` It will be erased on ${formatTime(erasesAt)}.`}
              </p>
              <ActionButton action={() => pear.restoreHome(did).then(reloadHomes)}>
                Restore it, with all its shares
              </ActionButton>
            </section>
          ) : (
            <>
              {STATUSES[status] && <p class="notice warning place">{STATUSES[status]}</p>}
              <Stewards home={did} stewards={stewards} />
              <section>
                <h2>Export and deletion</h2>
                <p class="quiet">
                  Its identifier is <code>{did}</code>.
                </p>
                <div class="buttons">
                  <ActionButton action={() => downloadExport(pear, did)}>
                    Download its export
                  </ActionButton>
                  <ActionButton kind="danger" action={remove}>
                    Delete this home
                  </ActionButton>
                </div>
              </section>
            </>
          )
        }
      </Loaded>
    </>
  )
}

function Stewards({ home, stewards }: { home: string; stewards: string[] }): JSX.Element {
  const { did: user, pear, reloadHomes } = useUser()

  // The call replaces the whole list, so it starts from the host's and not from the one on screen.
  async function change(did: string, isSteward: boolean): Promise<void> {
    const others = (await pear.getHome(home)).stewards.filter((one) => one !== did)
    await pear.setStewards(home, isSteward ? [...others, did] : others)
    if (did === user && !isSteward) location.hash = href('homes')
    reloadHomes()
  }

  async function add(field: (name: string) => string): Promise<boolean> {
    const did = await oneDidOf(field('handles'))
    if (!confirm('A steward can read and delete everything here, and remove you. Go on?'))
      return false
    await change(did, true)
    return true
  }

  return (
    <section aria-label="Stewards">
      <h2>Stewards</h2>
      <p class="quiet">
        Each can do everything in this home. A new one must be in one of its cliques.
      </p>
      <ul class="rows">
        {stewards.map((did) => (
          <li key={did}>
            <div class="grow">
              <PersonLink did={did} />
              {did === user && ' (you)'}
            </div>
            {stewards.length > 1 && (
              <ActionButton
                kind="danger"
                confirm={`${did === user ? 'You lose' : 'They lose'} the powers of a steward, and any invite links and recovery key. Shares and places in cliques stay. Go on?`}
                action={() => change(did, false)}
              >
                {did === user ? 'Step down' : 'Remove as steward'}
              </ActionButton>
            )}
          </li>
        ))}
      </ul>
      <ActionForm submit="Make a steward" action={add}>
        <HandleField label="New steward" required />
      </ActionForm>
    </section>
  )
}
