import type { RecordValue } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useState } from 'preact/hooks'
import { Attachment, Picture, imagesIn, isBlob } from './attachments.js'
import { visible } from './format.js'

const ITEMS_AT_ONCE = 100

function firstText(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return visible(value)
  if (isBlob(value)) return undefined
  for (const [name, field] of Object.entries(value)) {
    const text = !name.startsWith('$') && firstText(field)
    if (text) return text
  }
  return undefined
}

/** A line of text by which to know a record. */
export function titleOf(value: RecordValue): string | undefined {
  const title = firstText([value.title, value.name, value.text, value])
  return title && title.length > 100 ? `${title.slice(0, 100)}…` : title
}

function Value({ owner, value }: { owner: string; value: unknown }): JSX.Element {
  const [shown, setShown] = useState(ITEMS_AT_ONCE)
  if (typeof value !== 'object' || value === null) return <>{String(value)}</>
  if (isBlob(value)) return <Attachment key={value.ref.$link} owner={owner} blob={value} />
  const fields = Object.entries(value).filter(([name]) => name !== '$type')
  if (fields.length === 0) return <span class="quiet">Empty</span>
  const some = fields.slice(0, shown)
  return (
    <>
      {Array.isArray(value) ? (
        <ol>
          {some.map(([index, item]) => (
            <li key={index}>
              <Value owner={owner} value={item} />
            </li>
          ))}
        </ol>
      ) : (
        <dl>
          {some.map(([name, field]) => [
            <dt>{name}</dt>,
            <dd>
              <Value owner={owner} value={field} />
            </dd>,
          ])}
        </dl>
      )}
      {fields.length > shown && <button onClick={() => setShown(shown * 2)}>Show more</button>}
    </>
  )
}

export function RecordView({ owner, value }: { owner: string; value: RecordValue }): JSX.Element {
  return (
    <>
      {imagesIn(value)
        .slice(0, 10)
        .map((blob) => (
          <Picture key={blob.ref.$link} owner={owner} blob={blob} kind="preview" />
        ))}
      <Value owner={owner} value={value} />
      <details>
        <summary>All fields, as JSON</summary>
        <pre>{JSON.stringify(value, null, 2)}</pre>
      </details>
    </>
  )
}
