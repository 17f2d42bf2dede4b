import type { Replica } from 'pear-client'
import { useBlobUrl } from 'pear-client/react'
import { type JSX, useEffect, useRef, useState } from 'react'
import { Dialog } from './form.tsx'
import { Plain } from './words.ts'

const LONGEST_SIDE = 1600

/** A form's photo, scaled down. Drawing it anew also drops where it was taken. */
export async function photoIn(form: FormData): Promise<Blob | undefined> {
  const file = form.get('photo') as File | null
  if (!file?.name) return undefined
  const image = await createImageBitmap(file).catch(() => {
    throw new Plain('That file is not a photo that this browser can read.')
  })
  const scale = Math.min(1, LONGEST_SIDE / Math.max(image.width, image.height))
  const canvas = new OffscreenCanvas(
    Math.ceil(image.width * scale),
    Math.ceil(image.height * scale),
  )
  const pen = canvas.getContext('2d')!
  pen.fillStyle = 'white'
  pen.fillRect(0, 0, canvas.width, canvas.height)
  pen.drawImage(image, 0, 0, canvas.width, canvas.height)
  return canvas.convertToBlob({ type: 'image/jpeg', quality: 0.85 })
}

export function PhotoField({ label }: { label: string }): JSX.Element {
  const [preview, setPreview] = useState<string>()
  const input = useRef<HTMLInputElement>(null)
  useEffect(() => () => void (preview && URL.revokeObjectURL(preview)), [preview])
  useEffect(() => input.current!.form!.addEventListener('reset', () => setPreview(undefined)), [])
  return (
    <label className="file">
      {preview ? <img src={preview} alt="Preview" /> : label}
      <input
        ref={input}
        type="file"
        name="photo"
        accept="image/*"
        aria-label={label}
        onChange={({ target: { files } }) =>
          setPreview(files?.[0] && URL.createObjectURL(files[0]))
        }
      />
    </label>
  )
}

/** Small, and large when pressed. */
export function Photo<T>(props: {
  replica: Replica<T>
  uri: string
  blob: object
  title: string
}): JSX.Element {
  const url = useBlobUrl(props.replica, props.uri, props.blob)
  const [isLarge, setIsLarge] = useState(false)
  if (!url) return <span className="photo">Photo</span>
  return (
    <>
      <button className="photo" onClick={() => setIsLarge(true)}>
        <img src={url} alt={props.title} />
      </button>
      {isLarge && (
        <Dialog title={props.title} onClose={() => setIsLarge(false)}>
          <img className="large" src={url} alt={props.title} />
        </Dialog>
      )}
    </>
  )
}
