// The console shares an origin with the sign-in page, so a file is shown only as a picture or as text.
import type { BlobJson } from 'pear-pds/client'
import type { JSX } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { ActionButton } from './actions.js'
import { save } from './download.js'
import { formatBytes } from './format.js'
import { useLoad } from './loading.js'
import { useUser } from './user.js'

const PICTURE = /^image\/(png|jpeg|gif|webp|avif)$/
const TEXT = /^text\/|[/+](json|xml)$/
const LARGEST_PICTURE_BYTES = 10_000_000
const LARGEST_TEXT_BYTES = 200_000
const EXTENSIONS = new Map([
  ['text/plain', 'txt'],
  ['text/markdown', 'md'],
  ['audio/mpeg', 'mp3'],
  ['video/quicktime', 'mov'],
])

export function isBlob(value: unknown): value is BlobJson {
  return (value as BlobJson | null)?.$type === 'blob'
}

export function hasFiles(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false
  return isBlob(value) || Object.values(value).some(hasFiles)
}

export function imagesIn(value: unknown): BlobJson[] {
  if (typeof value !== 'object' || value === null) return []
  if (!isBlob(value)) return Object.values(value).flatMap(imagesIn)
  return PICTURE.test(value.mimeType) && value.size <= LARGEST_PICTURE_BYTES ? [value] : []
}

/** The uploader chose the type, so it may not name the file as a program. */
function fileName({ mimeType, ref }: BlobJson): string {
  const plain = /\/(pdf|zip|json|csv|html|svg|png|jpeg|gif|webp|avif|heic|mp4|webm|ogg|wav)\b/
  const extension = EXTENSIONS.get(mimeType) ?? plain.exec(mimeType)?.[1] ?? 'bin'
  return `attachment-${ref.$link.slice(-8)}.${extension}`
}

interface Props {
  owner: string
  blob: BlobJson
}

/** Fetched through this host, so that the page contacts no other. */
export function Picture({
  owner,
  blob,
  kind,
}: Props & { kind: 'thumbnail' | 'preview' }): JSX.Element {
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

export function Attachment({ owner, blob }: Props): JSX.Element {
  const { pear } = useUser()
  const [text, setText] = useState<string>()
  const bytes = (): Promise<Blob> => pear.getBlob(owner, blob.ref.$link)
  const isText = TEXT.test(blob.mimeType) && blob.size <= LARGEST_TEXT_BYTES
  return (
    <>
      A file: {blob.mimeType}, {formatBytes(blob.size)}
      <div class="buttons">
        <ActionButton action={async () => save(await bytes(), fileName(blob))}>
          Download
        </ActionButton>
        {isText && (
          <ActionButton
            action={async () =>
              setText(text === undefined ? await (await bytes()).text() : undefined)
            }
          >
            {text === undefined ? 'Show as text' : 'Hide'}
          </ActionButton>
        )}
      </div>
      {text !== undefined && <pre>{text}</pre>}
    </>
  )
}
