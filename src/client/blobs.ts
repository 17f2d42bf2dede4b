import * as calls from '../../codegen/calls.js'
import { type Connection, userOf } from './connection.js'
import { blobTooLarge, errorOf, invalidAnswer } from './errors.js'
import { ownerIn } from './keys.js'
import type { Request } from './routes/request.js'
import { blobLimitOf, call, hasPear, open } from './transport.js'
import type { BlobJson } from './types.js'

export async function uploadBlob(
  connection: Connection,
  body: Blob | Uint8Array,
  type?: string,
  repo = userOf(connection),
  more: Pick<Request, 'as' | 'signal'> = {},
): Promise<BlobJson> {
  type ||= (body as Blob).type || 'application/octet-stream'
  const owner = ownerIn(repo)
  const isOwn = owner === userOf(connection)
  // A stock proxy does not pass on an early refusal, and its connection hangs.
  const limit = await blobLimitOf(connection, owner).catch(() => undefined)
  if (limit !== undefined && ('size' in body ? body.size : body.length) > limit)
    throw blobTooLarge(limit)
  const request = {
    ...more,
    owner,
    params: isOwn ? {} : { repo: owner },
    bytes: { body: body as BodyInit, type },
  }
  const { blob } = await call(connection, calls.uploadBlob, {
    ...request,
    needs: !isOwn && 'roles',
  })
  if (typeof blob.ref?.$link !== 'string') throw invalidAnswer()
  return blob
}

export async function getBlob(connection: Connection, did: string, cid: string): Promise<Blob> {
  const read = (response: Response): Promise<Blob> => {
    const { headers } = response
    // A release without `features` hides the tag of a cached blob from other origins, so only a page needs one.
    if (/html/.test(headers.get('content-type') ?? '') && !headers.get('etag')?.includes(cid))
      throw invalidAnswer()
    return response.blob()
  }
  const params = { did, cid }
  if (await hasPear(connection))
    return open(connection, calls.getBlob, { owner: did, params }, read)
  // A stock proxy stops at 10 MB, and a link does not.
  const { fetch = globalThis.fetch } = connection.options
  const response = await fetch(
    (await call(connection, calls.getBlobUrl, { owner: did, params })).url,
  )
  if (!response.ok) throw await errorOf(response)
  return read(response)
}
