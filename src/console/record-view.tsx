import type { BlobJson, RecordValue } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useEffect } from 'preact/hooks'
import { useLoad } from './loading.js'
import { useUser } from './session.js'

const PREVIEWED = /^image\/(png|jpeg|gif|webp|avif)$/
const LARGEST_PREVIEW_BYTES = 10_000_000

export function imagesIn(value: unknown): BlobJson[] {
  if (typeof value !== 'object' || value === null) return []
  const blob = value as BlobJson
  if (blob.$type !== 'blob') return Object.values(value).flatMap(imagesIn)
  return PREVIEWED.test(blob.mimeType) && blob.size <= LARGEST_PREVIEW_BYTES ? [blob] : []
}

/** A line of text by which to know a record. */
export function titleOf(value: RecordValue): string | undefined {
  const texts = [
    value.title,
    value.name,
    value.text,
    ...plainFields(value).map(([, field]) => field),
  ]
  const title = texts.find((text): text is string => typeof text === 'string' && text !== '')
  return title && title.length > 100 ? `${title.slice(0, 100)}…` : title
}

function plainFields(value: RecordValue): [string, unknown][] {
  return Object.entries(value).filter(
    ([name, field]) => name !== '$type' && typeof field !== 'object',
  )
}

/** Fetched through this host, so that the page contacts no other. */
export function Picture({
  owner,
  blob,
  kind,
}: {
  owner: string
  blob: BlobJson
  kind: 'thumbnail' | 'preview'
}): JSX.Element {
  const { pear } = useUser()
  const { value: url, error } = useLoad(async () => {
    const bytes = await pear.getBlob(owner, blob.ref.$link)
    // The owner's host chose the other type, and a blob: URL has this page's origin.
    return URL.createObjectURL(bytes.slice(0, bytes.size, blob.mimeType))
  }, [owner, blob.ref.$link])
  useEffect(() => () => url && URL.revokeObjectURL(url), [url])
  if (url) return <img class={kind} src={url} alt="Attached picture" />
  return (
    <p class="quiet">
      {kind === 'preview' && (error ? 'The picture did not load.' : 'Loading the picture…')}
    </p>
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
      <dl>
        {plainFields(value).map(([name, field]) => [<dt>{name}</dt>, <dd>{String(field)}</dd>])}
      </dl>
      <details>
        <summary>All fields, as JSON</summary>
        <pre>{JSON.stringify(value, null, 2)}</pre>
      </details>
    </>
  )
}
