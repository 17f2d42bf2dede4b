// The blobs in a write, from the moment that they are picked until the host has them.
import type { BlobJson } from '../types.js'
import { type BlobLike, blobOf } from '../values.js'
import type { Intent, StoredFile } from './writes.js'

const UNKNOWN_TYPE = 'application/octet-stream'
const SAYS_NOTHING = /^$|\*|^application\/octet-stream$/

// Phones and desktops leave the type of some photos and films empty.
const KNOWN_TYPES: [type: string, extension: RegExp, firstBytes: RegExp][] = [
  ['image/jpeg', /\.jpe?g$/, /^\xff\xd8\xff/],
  ['image/png', /\.png$/, /^\x89PNG/],
  ['image/gif', /\.gif$/, /^GIF8/],
  ['image/webp', /\.webp$/, /^RIFF.{4}WEBP/s],
  ['image/avif', /\.avif$/, /^.{4}ftypavi/s],
  ['image/heic', /\.heic$/, /^.{4}ftyphe[iv]/s],
  ['image/heif', /\.heif$/, /^.{4}ftypm[is]f1/s],
  ['video/quicktime', /\.mov$/, /^.{4}ftypqt/s],
  ['video/mp4', /\.mp4$/, /^.{4}ftyp(iso|mp4)/s],
  ['application/pdf', /\.pdf$/, /^%PDF/],
]

/** As a host would keep it. If the blob declares none, its first bytes decide, or else its name. */
export function mediaTypeOf({ type, name = '' }: BlobLike, bytes?: Uint8Array): string {
  const declared = type.split(';')[0]!.trim().toLowerCase()
  if (!SAYS_NOTHING.test(declared)) return declared
  const start = String.fromCharCode(...(bytes?.subarray(0, 16) ?? []))
  const known =
    KNOWN_TYPES.find(([, , firstBytes]) => firstBytes.test(start)) ??
    KNOWN_TYPES.find(([, extension]) => extension.test(name.toLowerCase()))
  return known?.[0] ?? UNKNOWN_TYPE
}

export function isTypeKnown(blob: BlobLike): boolean {
  return mediaTypeOf(blob) !== UNKNOWN_TYPE
}

export async function bytesOf(blob: BlobLike): Promise<Uint8Array<ArrayBuffer>> {
  // React Native's Blob has no arrayBuffer.
  return new Uint8Array(await (blob.arrayBuffer?.() ?? new Response(blob as Blob).arrayBuffer()))
}

export function blobJson(cid: string, mimeType: string, size: number): BlobJson {
  return { $type: 'blob', ref: { $link: cid }, mimeType, size }
}

/** A copy of JSON in which `replace` has had a say on each blob. */
export function mapBlobs<T>(json: T, replace: (cid: string, blob: BlobJson) => unknown): T {
  if (json === undefined) return json
  return JSON.parse(JSON.stringify(json), (_, value) =>
    value?.$type === 'blob' ? (replace(value.ref?.$link, value) ?? value) : value,
  )
}

/** The same intent if it references none of these blobs. */
export function withBlobs(intent: Intent, blobs: Map<string, BlobJson>): Intent {
  if (blobs.size === 0) return intent
  let isChanged = false
  const { value, patch } = mapBlobs({ value: intent.value, patch: intent.patch }, (cid) => {
    isChanged ||= blobs.has(cid)
    return blobs.get(cid)
  })
  return isChanged ? { ...intent, value, patch } : intent
}

export function fileIn({ files }: Intent, cid: string): Blob | undefined {
  const file: StoredFile | undefined = files?.[cid]
  return file && blobOf(...file)
}
