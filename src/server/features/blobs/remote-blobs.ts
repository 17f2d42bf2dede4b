import { Readable } from 'node:stream'
import { network } from '../../../../codegen/index.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Forwarder } from '../../access/forwarder.js'
import { denied } from '../../errors.js'
import { type BlobReference, checkDataModel } from '../../formats/data-model.js'
import { concreteMimeType } from '../../formats/media-types.js'
import type { ByteRange } from '../../host/blob-storage.js'
import { nonsense } from '../../peers/answers.js'
import type { RemoteCall, RemoteHosts } from '../../peers/remote-hosts.js'
import type { BlobLink, BlobQuery, ReadableBlob } from './blob-query.js'
import { verified } from './verified.js'

const PART_BYTES = 2 * 1024 * 1024
const PART_TIMEOUT_MS = 30_000
// The owner's host may allow more than this one does.
const LEAST_SIZE_LIMIT = 1024 ** 3

const UPLOAD_TIMEOUT_MS = 300_000
const { getBlob, getBlobUrl, uploadBlob } = network.habitat.repo

/** Fetches blobs in ranges, because the PDS's guarded client caps the size of each response. */
export class RemoteBlobs {
  readonly #partBytes: number
  readonly #sizeLimit: number

  constructor(
    private readonly hosts: RemoteHosts,
    private readonly forwarder: Forwarder,
    maxResponseBytes: number,
    uploadLimit: number,
  ) {
    this.#partBytes = Math.min(PART_BYTES, maxResponseBytes)
    this.#sizeLimit = Math.max(LEAST_SIZE_LIMIT, uploadLimit)
  }

  async get(reader: string, query: BlobQuery): Promise<ReadableBlob> {
    const call = callFor(reader, query)
    const first = await this.#fetchPart(call, { start: 0, end: this.#partBytes - 1 })
    const { mimeType, size } = first
    const open = async (range = { start: 0, end: size - 1 }): Promise<Readable> => {
      const parts = this.#parts(call, first.bytes, range)
      const isWhole = range.end - range.start + 1 === size
      return Readable.from(isWhole ? verified(parts, query.cid, nonsense) : parts, {
        objectMode: false,
      })
    }
    if (first.bytes.length === size) await verified([first.bytes], query.cid, nonsense).next()
    return { cid: query.cid, mimeType, size, open }
  }

  async upload(
    caller: Caller,
    owner: string,
    body: AsyncIterable<Uint8Array>,
    declared: { type: string; size: number },
  ): Promise<BlobReference> {
    // Otherwise the sender's own mistake would look like an outage of the owner's host.
    let failure: unknown
    async function* watched(): AsyncGenerator<Uint8Array> {
      try {
        yield* body
      } catch (error) {
        throw (failure = error)
      }
    }
    const bytes = Readable.from(watched(), { objectMode: false }).on('error', () => undefined)
    const headers = {
      'content-type': concreteMimeType(declared.type),
      ...(declared.size > 0 && { 'content-length': String(declared.size) }),
    }
    const answer = await this.forwarder
      .call(uploadBlob.main, caller, owner, {
        params: { repo: owner },
        bytes,
        headers,
        timeoutMs: UPLOAD_TIMEOUT_MS,
      })
      .catch((error) => Promise.reject(failure ?? error))
    return checkDataModel(answer.blob, 'blob')[0] ?? Promise.reject(nonsense())
  }

  async link(reader: string, query: BlobQuery, expiresIn: number): Promise<BlobLink> {
    const call = callFor(reader, query)
    const params = { ...call.params, expiresIn }
    const { url, expiresAt } = await this.hosts.query(getBlobUrl.main, { ...call, params })
    // Apps put it in a page, where another scheme could run script.
    if (!/^https?:\/\//.test(url)) throw nonsense()
    return { url, expiresAt }
  }

  async *#parts(call: RemoteCall, head: Buffer, range: ByteRange): AsyncGenerator<Buffer> {
    for (let start = range.start; start <= range.end;) {
      const end = Math.min(range.end, start + this.#partBytes - 1)
      const bytes =
        start < head.length
          ? head.subarray(start, end + 1)
          : (await this.#fetchPart(call, { start, end })).bytes
      if (bytes.length === 0) throw nonsense()
      yield bytes
      start += bytes.length
    }
  }

  async #fetchPart(
    call: RemoteCall,
    { start, end }: ByteRange,
  ): Promise<{ bytes: Buffer; mimeType: string; size: number }> {
    const { status, headers, body } = await this.hosts.send(getBlob.$nsid, {
      ...call,
      headers: { range: `bytes=${start}-${end}` },
      timeoutMs: PART_TIMEOUT_MS,
    })
    const [, from = 0, total] =
      /^bytes (\d+)-\d+\/(\d+)$/.exec(headers['content-range'] ?? '') ?? []
    const size = status === 206 ? Number(total) : body.length
    const isAsAsked = Number(from) === start && body.length === Math.min(end + 1, size) - start
    if (!isAsAsked || size > this.#sizeLimit) throw nonsense()
    return { bytes: body, mimeType: concreteMimeType(String(headers['content-type'])), size }
  }
}

function callFor(reader: string, { owner, cid, collections }: BlobQuery): RemoteCall {
  // An empty list cannot be sent, and would arrive as no limit at all.
  if (collections?.length === 0) throw denied()
  return { as: reader, to: owner, params: { did: owner, cid, collections } }
}
