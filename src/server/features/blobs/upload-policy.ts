import { Readable } from 'node:stream'
import { invalid } from '../../errors.js'
import { concreteMimeType, sniff } from '../../formats/media-types.js'
import { HookRunner } from '../hooks/hook-runner.js'
import { BlobBytes } from './blob-bytes.js'
import type { StagedBlob } from './loose-objects.js'

type Bytes = AsyncIterable<Uint8Array>

/** The operator's say over blobs, however they arrive: by an upload, from the stock route, or in an import. */
export class UploadPolicy {
  readonly types?: string[]

  constructor(
    blobTypes: string | undefined,
    private readonly hooks: HookRunner,
    private readonly bytes: BlobBytes,
  ) {
    this.types = blobTypes?.split(',')
  }

  /** Gives the same bytes, and the type to store them under. */
  async admit(
    body: Bytes,
    declaredType: string,
    prefersSniffed = false,
  ): Promise<{ bytes: Bytes; mimeType: string }> {
    const declared = concreteMimeType(declaredType)
    if (!prefersSniffed && !this.types) return { bytes: body, mimeType: declared }
    const { bytes, type = declared } = await sniff(body)
    this.assertAllowed(type)
    return { bytes, mimeType: prefersSniffed || !this.#allows(declared) ? type : declared }
  }

  assertAllowed(type: string): void {
    if (!this.#allows(type))
      throw invalid(
        `This host takes only blobs of the types ${this.types!.join(', ')}, and this is ${type}`,
        'InvalidMimeType',
      )
  }

  async review(
    { owner, storageKey, cid, size, seal }: StagedBlob,
    mimeType: string,
    actor: string,
  ): Promise<void> {
    const open = (): Promise<Readable> =>
      this.bytes.read({ owner, cid, seal, storage_key: storageKey })
    const refusal = await this.hooks.ask('beforeUpload', {
      owner,
      actor,
      cid,
      mimeType,
      size,
      open,
    })
    if (refusal) throw refusal
  }

  #allows(type: string): boolean {
    return (
      this.types?.some((allowed) => ['*/*', type, type.replace(/\/.*/, '/*')].includes(allowed)) ??
      true
    )
  }
}
