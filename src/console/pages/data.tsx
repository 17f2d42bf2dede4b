import type { RepoDescription } from 'pear-pds/client'
import type { JSX } from 'preact'
import { ActionButton } from '../actions.js'
import { downloadExport } from '../download.js'
import { Loaded, useLoad } from '../loading.js'
import { Handle, counted, formatBytes, formatTime, href } from '../names.js'
import { useUser } from '../session.js'

export function DataPage(): JSX.Element {
  const { did, pear } = useUser()
  const repo = useLoad(() => pear.describeRepo(), [])

  return (
    <>
      <h1>Your private data</h1>
      <Loaded of={repo}>
        {({ collections, usage }) => (
          <>
            <section>
              <h2>Collections</h2>
              {collections.length === 0 && (
                <p class="quiet">Nothing yet. What apps store privately for you appears here.</p>
              )}
              <ul class="rows">
                {collections.map(({ nsid, recordCount, lastTouched, grantees }) => (
                  <li key={nsid}>
                    <div class="grow">
                      <a href={href('records', did, nsid)}>{nsid}</a>
                      <div class="quiet">
                        {counted(recordCount, 'record')} · changed {formatTime(lastTouched)}
                        {grantees.length > 0 && ' · shared'}
                      </div>
                    </div>
                  </li>
                ))}
              </ul>
            </section>
            <section>
              <h2>Storage</h2>
              <Usage {...usage} />
              <Writers {...usage} />
              <ActionButton action={() => downloadExport(pear)}>Download your export</ActionButton>
            </section>
          </>
        )}
      </Loaded>
    </>
  )
}

function Usage({ bytes, quota }: RepoDescription['usage']): JSX.Element {
  if (quota === undefined) return <p>{formatBytes(bytes)} used. Your account has no limit.</p>
  return (
    <p>
      {formatBytes(bytes)} of {formatBytes(quota)} used.
      <progress value={bytes} max={quota} aria-label="Storage used" />
    </p>
  )
}

function Writers({ writers, writerLimit = 0 }: RepoDescription['usage']): JSX.Element | null {
  if (!writers) return null
  return (
    <>
      <p class="quiet">Stored by others, who may each use {formatBytes(writerLimit)}:</p>
      <ul class="rows">
        {writers.map(({ did, bytes }) => (
          <li key={did}>
            <div class="grow">
              <Handle did={did} />
            </div>
            <span class="quiet">{formatBytes(bytes)}</span>
          </li>
        ))}
      </ul>
    </>
  )
}
