import type { RecordVersion } from 'pear-pds/client'
import type { JSX } from 'preact'
import { canonicalJson, isMap } from '../protocol/json.js'
import { ActionButton, ActionForm } from './actions.js'
import { List, useLoad } from './loading.js'
import { Handle, formatTime } from './names.js'
import { useUser } from './session.js'

type Step = RecordVersion & { before?: RecordVersion; isLatest: boolean }

/** Each field that is not an object itself, by its path. */
function fieldsOf(
  value: unknown,
  path = '',
  fields = new Map<string, unknown>(),
): Map<string, unknown> {
  if (!isMap(value) || value.$type === 'blob') return fields.set(path, value)
  for (const [key, inner] of Object.entries(value))
    if (key !== '$type') fieldsOf(inner, path ? `${path}.${key}` : key, fields)
  return fields
}

function shown(value: unknown): string {
  const text =
    typeof value === 'string'
      ? value
      : isMap(value)
        ? `a file (${value.mimeType})`
        : JSON.stringify(value)
  return text.length > 500 ? `${text.slice(0, 500)}…` : text
}

function Difference({ from = {}, to = {} }: { from?: object; to?: object }): JSX.Element {
  const [before, after] = [fieldsOf(from), fieldsOf(to)]
  const changed = [...new Set([...after.keys(), ...before.keys()])].filter(
    (path) => canonicalJson(before.get(path)) !== canonicalJson(after.get(path)),
  )
  return (
    <dl>
      {changed.slice(0, 50).map((path) => [
        <dt>{path}</dt>,
        <dd>
          {before.has(path) && <del>{shown(before.get(path))}</del>}{' '}
          {after.has(path) && <ins>{shown(after.get(path))}</ins>}
        </dd>,
      ])}
    </dl>
  )
}

export function Versions({
  uri,
  isOwn,
  version,
  onChange,
}: {
  uri: string
  isOwn: boolean
  version: unknown
  onChange(): void
}): JSX.Element {
  const { pear } = useUser()
  async function* steps(): AsyncGenerator<Step> {
    let later: Step | undefined
    for await (const before of pear.versions(uri)) {
      if (later) yield { ...later, before }
      later = { ...before, isLatest: !later }
    }
    if (later) yield later
  }
  return (
    <section>
      <h2>History</h2>
      <List items={steps} version={version} empty="There is none that you can see.">
        {({ at, by, cid, value, before, isLatest }) => (
          <>
            <div class="grow">
              <Handle did={by} /> {!cid ? 'deleted it' : before?.cid ? 'changed it' : 'wrote it'}{' '}
              <span class="quiet">{formatTime(at)}</span>
              {cid && <Difference from={before?.value} to={value} />}
            </div>
            {cid && !isLatest && (
              <ActionButton action={() => pear.restoreVersion(uri, cid).then(onChange)}>
                Restore
              </ActionButton>
            )}
          </>
        )}
      </List>
      {isOwn && (
        <ActionButton
          kind="danger"
          confirm="Delete the earlier versions for good?"
          action={() => pear.purgeVersions(uri).then(onChange)}
        >
          Delete earlier versions
        </ActionButton>
      )}
    </section>
  )
}

export function KeptVersions({ collection }: { collection: string }): JSX.Element {
  const { pear } = useUser()
  const settings = useLoad(() => pear.configureCollection({ collection }), [])
  const kept = settings.value?.keepVersions
  return (
    <section>
      <h2>History</h2>
      <p class="quiet">
        {kept === 0
          ? 'Earlier versions are not kept.'
          : kept &&
            `Up to ${kept} earlier versions of each record are kept, and count toward your storage.`}
      </p>
      <ActionForm
        submit="Save"
        action={(field) =>
          pear
            .configureCollection({ collection, keepVersions: Number(field('keep')) })
            .then(settings.reload)
        }
      >
        <label>
          Versions to keep
          <input name="keep" type="number" min={0} max={1000} required />
        </label>
      </ActionForm>
    </section>
  )
}
