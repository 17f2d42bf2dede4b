import type { JSX } from 'preact'
import { ActionButton } from './actions.js'
import { formatBytes, formatTime } from './format.js'
import { Loaded, useLoad } from './loading.js'
import { Handle } from './names.js'
import { useUser } from './user.js'

const QUESTION =
  'Go back to before this compaction, and all after it? Every edit stays. People who have the document open may have to open it again.'

/** Shows nothing for a record that has no document. */
export function RecordDocument({
  uri,
  version,
}: {
  uri: string
  version: unknown
}): JSX.Element | null {
  const { pear } = useUser()
  const document = useLoad(() => pear.describeDocument(uri), [version])
  if (!document.error && !document.value?.bytes) return null
  return (
    <section>
      <h2>Document</h2>
      <Loaded of={document}>
        {({ bytes, keptBytes, editors, compactions }) => (
          <>
            <p class="quiet">
              People edit this together in an app. It takes {formatBytes(bytes)}
              {keptBytes > 0 &&
                `, and ${formatBytes(keptBytes)} of earlier edits are kept for 30 days`}
              .
            </p>
            {editors.length > 0 && <h3>Recent editors</h3>}
            <ul class="rows">
              {editors.map(({ did, at }) => (
                <li key={did}>
                  <div class="grow">
                    <Handle did={did} /> <span class="quiet">{formatTime(at)}</span>
                  </div>
                </li>
              ))}
            </ul>
            {compactions.length > 0 && (
              <>
                <h3>Compactions</h3>
                <p class="quiet">
                  An editor's app replaces many small edits with one copy. If text has gone missing,
                  go back to before that.
                </p>
              </>
            )}
            <ul class="rows">
              {compactions.map(({ id, by, at, bytes: size }) => (
                <li key={id}>
                  <div class="grow">
                    <Handle did={by} /> compacted it to {formatBytes(size)}{' '}
                    <span class="quiet">{formatTime(at)}</span>
                  </div>
                  <ActionButton
                    confirm={QUESTION}
                    action={() => pear.rewindDocument(uri, id).then(document.reload)}
                  >
                    Undo this compaction
                  </ActionButton>
                </li>
              ))}
            </ul>
          </>
        )}
      </Loaded>
    </section>
  )
}
