// How people, cliques and records are called on every page.
import { PearError, type RecordKey, recordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ANYONE, cliqueOwner, isClique } from '../protocol/ids.js'
import { closureOf } from './closed-cliques.js'
import { visible } from './format.js'
import { identify } from './identities.js'
import { listedCliques } from './known-cliques.js'
import { useLoad } from './loading.js'
import { titleOf } from './record-view.js'
import { type User, homeName, useUser } from './user.js'

/** The handle, or the DID if no handle checks out. A home of the user's goes by its name. */
export function Handle({ did }: { did: string }): JSX.Element {
  const home = useUser().homes.find((one) => one.did === did)
  const { value, error } = useLoad(() => identify(did), [did])
  const text = error || value?.handle === 'handle.invalid' ? did : value ? `@${value.handle}` : '…'
  return <bdi title={did}>{home ? homeName(home) : text}</bdi>
}

export function PersonLink({ did }: { did: string }): JSX.Element {
  return (
    <a href={useUser().link('person', did)}>
      <Handle did={did} />
    </a>
  )
}

/** Only members are told a clique's name. */
const OUTSIDE = 'a clique that you are not in'

/** The end of its key tells a clique from another with the same name, or with none. */
async function cliqueLabel(user: User, clique: string, given?: string): Promise<string> {
  const listed = await listedCliques(user).catch(() => [])
  const known =
    given === undefined
      ? (listed.find((one) => one.clique === clique) ??
        (await user.once(clique, () => user.pear.getClique(clique)).catch(() => undefined)))
      : { name: given }
  if (!known && (await closureOf(user, clique).catch(() => undefined)) === 'outside') return OUTSIDE
  const name = visible(known?.name)
  const tag = `#${clique.slice(-4)}`
  if (!name) return `${known ? 'Unnamed clique' : 'Clique'} ${tag}`
  const hasTwin = listed.some(
    (one) =>
      one.clique !== clique &&
      cliqueOwner(one.clique) === cliqueOwner(clique) &&
      visible(one.name)?.toLowerCase() === name.toLowerCase(),
  )
  return hasTwin ? `${name} ${tag}` : name
}

export function CliqueName({
  clique,
  name,
  startsLine,
}: {
  clique: string
  name?: string
  startsLine?: boolean
}): JSX.Element {
  const user = useUser()
  const { value = '…' } = useLoad(() => cliqueLabel(user, clique, name), [clique, name])
  const owner = cliqueOwner(clique)
  return (
    <>
      <bdi>{startsLine && value === OUTSIDE ? `A${value.slice(1)}` : value}</bdi>
      {/* Anyone can make a "Family" and put the user in it. */}
      {owner !== user.owner && (
        <>
          {' '}
          (by <Handle did={owner} />)
        </>
      )}
    </>
  )
}

export function GranteeName({ id, startsLine }: { id: string; startsLine?: boolean }): JSX.Element {
  const { link } = useUser()
  if (id === ANYONE) return <>anyone who is signed in</>
  if (!isClique(id)) return <PersonLink did={id} />
  return (
    <a href={link('clique', id)}>
      <CliqueName clique={id} startsLine={startsLine} />
    </a>
  )
}

async function recordLabel({ pear }: User, key: RecordKey): Promise<string> {
  const uri = recordUri(key)
  try {
    return titleOf((await pear.getRecord(uri)).value) ?? `Untitled record ${key.rkey}`
  } catch (error) {
    if (!(error instanceof PearError) || error.error !== 'RecordNotFound') throw error
  }
  for await (const { value } of pear.versions(uri, { limit: 2 }))
    if (value) return `${titleOf(value) ?? key.rkey} (deleted)`
  return `${key.rkey} (no such record now)`
}

/** A link to one of the owner's records by its title, or without `rkey` to a collection. */
export function TargetName({
  collection,
  rkey,
}: {
  collection: string
  rkey?: string
}): JSX.Element {
  const user = useUser()
  const { value, error } = useLoad(
    async () =>
      rkey
        ? user.once(`${collection}/${rkey}`, () =>
            recordLabel(user, { owner: user.owner, collection, rkey }),
          )
        : collection,
    [collection, rkey],
  )
  return (
    <a href={user.link('records', user.owner, collection, ...(rkey ? [rkey] : []))}>
      <bdi>{error ? rkey : (value ?? '…')}</bdi>
    </a>
  )
}
