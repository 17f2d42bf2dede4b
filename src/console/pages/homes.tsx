import type { JSX } from 'preact'
import { useEffect } from 'preact/hooks'
import { href } from '../address.js'
import { counted } from '../format.js'
import { Loaded, useLoad } from '../loading.js'
import { homeName, useUser } from '../user.js'

export function HomesPage({ isLost }: { isLost?: boolean }): JSX.Element {
  const { pear, hasPear, reloadHomes } = useUser()
  const homes = useLoad(() => pear.listHomes(), [])
  // So that the links below open a home that the user has gained meanwhile.
  useEffect(() => void (homes.value && reloadHomes()), [homes.value])
  return (
    <>
      <h1>Homes</h1>
      {isLost && <p class="notice warning place">That home is not among yours on this server.</p>}
      <section>
        <p class="quiet">
          A home is private data that this server keeps for a person or a group. Its stewards manage
          it. For a home on another server, use the console there.
        </p>
        <Loaded of={homes}>
          {(all) => (
            <ul class="rows">
              {hasPear && (
                <li>
                  <a href={href('')}>Your own account</a>
                </li>
              )}
              {all.map((home) => (
                <li key={home.did}>
                  <a class="grow" href={href('in', home.did, '')}>
                    <bdi>{homeName(home)}</bdi>
                  </a>
                  <span class="quiet">
                    {home.status === 'deleted'
                      ? 'Deleted'
                      : counted(home.stewards.length, 'steward')}
                  </span>
                </li>
              ))}
              {all.length === 0 && <li class="quiet">You are a steward of no home here.</li>}
            </ul>
          )}
        </Loaded>
      </section>
    </>
  )
}
