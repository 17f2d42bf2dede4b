import type { RepoDescription } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ActionButton } from '../actions.js'
import { downloadExport } from '../download.js'
import { counted, formatBytes, formatTime } from '../format.js'
import { Loaded, pagesOf, useLoad } from '../loading.js'
import { PersonLink } from '../names.js'
import { type User, useUser } from '../user.js'

/** describeRepo leaves out a collection with no records, which may still have shares or deleted records. */
async function allCollections({ pear, repo, did }: User): Promise<string[]> {
  const names: string[] = []
  for await (const { reach } of pagesOf((cursor) => pear.listReach({ repo, did, cursor })))
    names.push(...reach.map(({ collection }) => collection))
  return names
}

export function DataPage(): JSX.Element {
  const user = useUser()
  const { pear, repo, owner, home, link } = user
  const data = useLoad(() => Promise.all([pear.describeRepo({ repo }), allCollections(user)]), [])

  return (
    <>
      <h1>{home && !home.isOwn ? "This home's data" : 'Your private data'}</h1>
      <Loaded of={data}>
        {([{ collections, usage }, names]) => (
          <>
            <section>
              <h2>Collections</h2>
              {names.length === 0 && (
                <p class="quiet">Nothing yet. What apps store privately appears here.</p>
              )}
              <ul class="rows">
                {names.map((name) => {
                  const found = collections.find(({ nsid }) => nsid === name)
                  return (
                    <li key={name}>
                      <div class="grow">
                        <a href={link('records', owner, name)}>{name}</a>
                        <div class="quiet">
                          {counted(found?.recordCount ?? 0, 'record')}
                          {found && ` · changed ${formatTime(found.lastTouched)}`}
                        </div>
                      </div>
                    </li>
                  )
                })}
              </ul>
            </section>
            <section>
              <h2>Storage</h2>
              <Usage {...usage} />
              <Writers {...usage} />
              <ActionButton action={() => downloadExport(pear, repo)}>
                Download the export
              </ActionButton>
            </section>
          </>
        )}
      </Loaded>
    </>
  )
}

function Usage({ bytes, quota }: RepoDescription['usage']): JSX.Element {
  if (quota === undefined) return <p>{formatBytes(bytes)} used. There is no limit.</p>
  return (
    <p>
      {formatBytes(bytes)} of {formatBytes(quota)} used.
      <progress value={bytes} max={quota} aria-label="Storage used" />
    </p>
  )
}

function Writers({ writers, writerLimit = 0 }: RepoDescription['usage']): JSX.Element | null {
  const { home } = useUser()
  if (!writers) return null
  return (
    <>
      <p class="quiet">
        {/* In a home, the host counts its stewards among the writers. */}
        {home
          ? `Stored by each person. Anyone but a steward may use ${formatBytes(writerLimit)}:`
          : `Stored by others, who may each use ${formatBytes(writerLimit)}:`}
      </p>
      <ul class="rows">
        {writers.map(({ did, bytes }) => (
          <li key={did}>
            <div class="grow">
              <PersonLink did={did} />
            </div>
            <span class="quiet">{formatBytes(bytes)}</span>
          </li>
        ))}
      </ul>
    </>
  )
}
