import { network } from '../../../../../codegen/index.js'
import { invalid } from '../../../errors.js'
import { defineMethod } from '../../http/method.js'
import { declaredSizeOf, mediaTypeOf } from '../../http/request-body.js'
import { RawJson } from '../../http/respond.js'

export default defineMethod({
  schema: network.habitat.repo.uploadBlob.main,
  access: 'activeOwner',
  writePoints: () => 3,
  async handle({ caller, input, req }, { blobWriter }) {
    const declared = { type: mediaTypeOf(req), size: declaredSizeOf(req) }
    if (!declared.type) throw invalid('An upload needs a Content-Type; */* will do')
    const { cid, mime_type, size } = await blobWriter.upload(caller, input, declared)
    const blob = { $type: 'blob', ref: { $link: cid }, mimeType: mime_type, size }
    return RawJson.with({ cid }, 'blob', JSON.stringify(blob))
  },
})
