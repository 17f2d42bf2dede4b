import { type RecordVersion, splitRecordUri } from 'pear-pds/client'
import type { JSX } from 'preact'
import { canonicalJson, isMap } from '../protocol/json.js'
import { ActionButton, ActionForm } from './actions.js'
import { List, Loaded, useLoad } from './loading.js'
import { counted, formatTime } from './format.js'
import { Handle } from './names.js'
import { useUser } from './user.js'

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
  const { pear, repo } = useUser()

  async function restore(cid: string): Promise<void> {
    const { collection } = splitRecordUri(uri)!
    // Only the owner can tell whether the value that this replaces is kept.
    const kept = isOwn
      ? (await pear.configureCollection({ repo, collection })).keepVersions
      : undefined
    const { value: latest } = await pear.versions(uri, { limit: 1 }).next()
    const question =
      kept === 0
        ? 'Versions are turned off here, so the present value will be lost for good. Restore anyway?'
        : 'This replaces the present value, which is lost if the owner has turned versions off. Restore?'
    if (latest?.cid && !kept && !confirm(question)) return
    await pear.restoreVersion(uri, cid)
    onChange()
  }

  async function purge(): Promise<void> {
    const [, ...earlier] = await Array.fromAsync(pear.versions(uri, { limit: 500 }))
    const count = earlier.filter(({ cid }) => cid).length
    if (count === 0) throw new Error('There are no earlier versions.')
    if (!confirm(`Delete ${counted(count, 'earlier version')} for good?`)) return
    await pear.purgeVersions(uri)
    onChange()
  }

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
      <p class="quiet">The versions that were kept, each compared with the one below it.</p>
      <List items={steps} version={version} empty="There is none that you can see.">
        {({ at, by, cid, value, before, isLatest }) => (
          <>
            <div class="grow">
              <Handle did={by} /> {!cid ? 'deleted it' : 'saved this version'}{' '}
              <span class="quiet">{formatTime(at)}</span>
              {cid && (before || !isLatest) && <Difference from={before?.value} to={value} />}
            </div>
            {cid && !isLatest && <ActionButton action={() => restore(cid)}>Restore</ActionButton>}
          </>
        )}
      </List>
      {isOwn && (
        <ActionButton kind="danger" action={purge}>
          Delete earlier versions
        </ActionButton>
      )}
    </section>
  )
}

export function KeptVersions({ collection }: { collection: string }): JSX.Element {
  const { pear, repo } = useUser()
  const settings = useLoad(() => pear.configureCollection({ repo, collection }), [])
  return (
    <section>
      <h2>History</h2>
      <Loaded of={settings}>
        {({ keepVersions }) => (
          <p class="quiet">
            {keepVersions === 0
              ? 'Earlier versions are not kept, so a record that is deleted cannot be restored.'
              : `Up to ${keepVersions} earlier versions of each record are kept, and count toward storage.`}
          </p>
        )}
      </Loaded>
      <ActionForm
        submit="Save"
        action={(field) =>
          pear
            .configureCollection({ repo, collection, keepVersions: Number(field('keep')) })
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
