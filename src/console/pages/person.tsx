import type { Reach, ReachPage } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ANYONE } from '../../protocol/ids.js'
import { ActionButton } from '../actions.js'
import { href } from '../address.js'
import { Events } from '../events.js'
import { cliquesRunBy } from '../known-cliques.js'
import { List, Loaded, pagesOf, useLoad, useVersion } from '../loading.js'
import { GranteeName, Handle, TargetName } from '../names.js'
import { exceptionsWarning } from '../role-changes.js'
import { roleName } from '../roles.js'
import { SharesWith } from '../shares.js'
import { type User, useUser } from '../user.js'
import { Unreachable, Verdict } from '../verdict.js'

type Membership = ReachPage['cliques'][number]
type Row = { unreachable: string } | { reach: Reach; isUncertain: boolean } | Membership

export function PersonPage({ did }: { did: string }): JSX.Element {
  const [version, onChange] = useVersion()
  const shares = (
    <SharesWith grantee={did} title="Shares that name them" version={version} onChange={onChange} />
  )
  if (did === ANYONE)
    return (
      <>
        <h1>Anyone who is signed in</h1>
        {shares}
      </>
    )
  return (
    <>
      <h1>
        <Handle did={did} />
      </h1>
      <Standing did={did} version={version} onChange={onChange} />
      {shares}
      <section aria-label="Log">
        <h2>What they did, and what was done about them</h2>
        <Events did={did} version={version} />
      </section>
    </>
  )
}

/** listReach says this too, but it waits for other hosts, and a block must not. */
async function standingOf(
  { pear, repo, owner, home }: User,
  did: string,
): Promise<Pick<ReachPage, 'standing'>> {
  if (did === owner) return { standing: 'owner' }
  if (home?.stewards.includes(did)) return { standing: 'steward' }
  for await (const block of pear.blocked({ repo }))
    if (block.did === did) return { standing: 'blocked' }
  return {}
}

function Standing({
  did,
  version,
  onChange,
}: {
  did: string
  version: number
  onChange(): void
}): JSX.Element {
  const user = useUser()
  const { pear, repo, link, homes, hasPear } = user
  const hasOtherPlaces = homes.length + Number(hasPear) > 1
  const first = useLoad(() => standingOf(user, did), [version])

  function show({ standing }: Pick<ReachPage, 'standing'>): JSX.Element {
    if (standing === 'owner') return <p>This is the owner, who can do everything here.</p>
    if (standing === 'steward')
      return (
        <p>
          A steward can do everything in this home, and cannot be blocked. First remove them from{' '}
          <a href={link('home')}>its stewards</a>.
        </p>
      )
    const isBlocked = standing === 'blocked'
    return (
      <>
        <p class={isBlocked ? 'deny' : undefined} role="status">
          {isBlocked
            ? 'Blocked. This account can reach nothing here, whatever is shared with it.'
            : 'A block shuts this account out of all the data, cliques and invites here, at once. It cannot take back what they have already copied.'}
        </p>
        <p class="quiet">
          Under another account, the same person can still use an open invite link, or read what is
          shared with anyone.
        </p>
        <p class="quiet">
          While they are blocked, what they have shared with the cliques here is closed to those
          too.
        </p>
        {hasOtherPlaces && (
          <p class="quiet">
            A block holds only for {repo ? 'this home' : 'your own account'}. Block them in{' '}
            <a href={href('homes')}>each other place that you manage</a> too.
          </p>
        )}
        <ActionButton
          kind={isBlocked ? undefined : 'danger'}
          confirm={
            isBlocked
              ? 'They get back every share and every place in a clique that they had. Unblock them?'
              : undefined
          }
          action={() => pear.setBlocked(did, !isBlocked, { repo }).then(onChange)}
        >
          {isBlocked ? 'Unblock, and give back all their access' : 'Block'}
        </ActionButton>
        {/* Below the button, which would otherwise move when a slow host answers. */}
        <CliquesTheyRun did={did} version={version} />
      </>
    )
  }

  return (
    <>
      <section aria-label="Standing">
        <Loaded of={first}>{show}</Loaded>
      </section>
      {first.value && !first.value.standing && <Reaches did={did} version={version} />}
      {first.value?.standing === 'blocked' && (
        <KeptPlaces did={did} version={version} onChange={onChange} />
      )}
    </>
  )
}

/** A block does not end these shares, so a blocked person still decides who reads them. */
function CliquesTheyRun({ did, version }: { did: string; version: number }): JSX.Element {
  const user = useUser()
  const run = useLoad(() => cliquesRunBy(user, did), [version])
  return (
    <Loaded of={run}>
      {(cliques) =>
        cliques.map((clique) => (
          <p key={clique} class="notice warning">
            They manage <GranteeName id={clique} />. Even while blocked, they can let anyone into
            it, and so into what is shared with it. Open it to undo those shares.
          </p>
        ))
      }
    </Loaded>
  )
}

/** So that a place can be ended without lifting the block first. */
function KeptPlaces({
  did,
  version,
  onChange,
}: {
  did: string
  version: number
  onChange(): void
}): JSX.Element {
  const user = useUser()
  const { pear, repo } = user
  async function* places(): AsyncGenerator<Membership> {
    for await (const page of pagesOf((cursor?: string) => pear.listReach({ repo, did, cursor })))
      yield* page.cliques
  }
  async function remove(clique: string): Promise<void> {
    const warning = await exceptionsWarning(user, clique)
    if (warning && !confirm(`${warning}That counts once they are unblocked. Remove them anyway?`))
      return
    await pear.removeMembers(clique, [did])
    onChange()
  }
  return (
    <section aria-label="Cliques that unblocking gives back">
      <h2>Cliques that unblocking gives back</h2>
      <p class="quiet">
        A place that comes through a clique inside another ends with the inner one. Without a place,
        a share of a whole collection can take over from the clique's and give more, so look at this
        page again after unblocking.
      </p>
      <List items={places} version={version} empty="None.">
        {(place) => (
          <>
            {showRow(place)}
            <ActionButton action={() => remove(place.clique)}>Remove them from it</ActionButton>
          </>
        )}
      </List>
    </section>
  )
}

function Reaches({ did, version }: { did: string; version: number }): JSX.Element {
  const { pear, repo, once } = useUser()

  async function* rows(pick: (page: ReachPage) => Row[]): AsyncGenerator<Row> {
    const unreachable = new Set<string>()
    const load = (cursor?: string): Promise<ReachPage> =>
      once(`reach ${version} ${cursor}`, () => pear.listReach({ repo, did, cursor }))
    for await (const page of pagesOf(load)) {
      for (const clique of page.unreachable ?? []) {
        if (!unreachable.has(clique)) yield { unreachable: clique }
        unreachable.add(clique)
      }
      yield* pick(page)
    }
  }

  const places = ({ reach, refused, unreachable }: ReachPage): Row[] =>
    [...reach, ...refused].map((one) => ({ reach: one, isUncertain: !!unreachable?.length }))

  return (
    <>
      <section aria-label="What they can reach">
        <h2>What they can reach</h2>
        <List items={() => rows(places)} version={version} empty="Nothing.">
          {showRow}
        </List>
      </section>
      <section aria-label="Their cliques">
        <h2>Their cliques</h2>
        <List
          items={() => rows(({ cliques }) => cliques)}
          version={version}
          empty="They are in no clique of yours, and in none that you share with."
        >
          {showRow}
        </List>
      </section>
    </>
  )
}

function showRow(row: Row): JSX.Element {
  if ('unreachable' in row) return <Unreachable clique={row.unreachable} />
  if ('clique' in row)
    return (
      <div class="grow">
        <GranteeName id={row.clique} />
        <div class="quiet">
          {row.role && roleName(row.role)}
          {!!row.collections?.length && ` · can add records to ${row.collections.join(', ')}`}
        </div>
      </div>
    )
  const { collection, rkey } = row.reach
  return (
    <div class="grow">
      {!rkey && 'The collection '}
      <TargetName collection={collection} rkey={rkey} />
      {rkey && <span class="quiet"> in {collection}</span>}
      <Verdict answer={row.reach} isRecord={!!rkey} isUncertain={row.isUncertain} />
    </div>
  )
}
