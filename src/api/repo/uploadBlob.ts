import { parseReqEncoding } from '@atproto/xrpc-server'
import { network } from '../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'

export default defineMethod({
  schema: network.habitat.repo.uploadBlob.main,
  access: 'activeOwner',
  writePoints: () => 3,
  async handle({ caller, input, req }, { blobWriter }) {
    const declaredSize = Number(req.headers['content-length'] ?? 0)
    const { cid, mime_type, size } = await blobWriter.upload(
      caller,
      input,
      parseReqEncoding(req),
      declaredSize,
    )
    const blob = { $type: 'blob', ref: { $link: cid }, mimeType: mime_type, size }
    return RawJson.with({ cid }, 'blob', JSON.stringify(blob))
  },
})
