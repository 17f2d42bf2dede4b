import type { Clique } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ANYONE, cliqueOwner, isClique } from '../protocol/ids.js'
import { identify } from './identities.js'
import { useLoad } from './loading.js'
import { type User, useUser } from './session.js'

let cliques: Promise<Clique[]> | undefined

export function joinedCliques({ pear }: User): Promise<Clique[]> {
  cliques ??= Array.fromAsync(pear.cliques())
  cliques.catch(forgetCliques)
  return cliques
}

export function forgetCliques(): void {
  cliques = undefined
}

export function href(...parts: string[]): string {
  return `#/${parts.map(encodeURIComponent).join('/')}`
}

/** The handle, or the DID if no handle checks out. */
export function Handle({ did }: { did: string }): JSX.Element {
  const { value, error } = useLoad(() => identify(did), [did])
  const text = error || value?.handle === 'handle.invalid' ? did : value ? `@${value.handle}` : '…'
  return <bdi title={did}>{text}</bdi>
}

export function CliqueName({
  clique,
  name: given,
}: {
  clique: string
  name?: string
}): JSX.Element {
  const user = useUser()
  const { value } = useLoad(() => joinedCliques(user), [clique])
  const name = given ?? value?.find((joined) => joined.clique === clique)?.name
  const owner = cliqueOwner(clique)
  return (
    <>
      <bdi>{name ?? `Clique ${clique.split('/')[1]?.slice(0, 6)}`}</bdi>
      {owner !== user.did && (
        <>
          {' '}
          (by <Handle did={owner} />)
        </>
      )}
    </>
  )
}

export function GranteeName({ id }: { id: string }): JSX.Element {
  if (id === ANYONE) return <>Anyone who is signed in</>
  if (!isClique(id)) return <Handle did={id} />
  return (
    <a href={href('clique', id)}>
      <CliqueName clique={id} />
    </a>
  )
}

export function formatTime(time: string): string {
  return new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3))
  return `${Number((bytes / 1000 ** power).toFixed(1))} ${['bytes', 'kB', 'MB', 'GB', 'TB'][power]}`
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString()} ${noun}${count === 1 ? '' : 's'}`
}
