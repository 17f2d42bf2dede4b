import { invalid } from '../../../errors.js'
import { defineMethod } from '../../http/method.js'
import { declaredSizeOf, mediaTypeOf } from '../../http/request-body.js'
import { RawJson } from '../../http/respond.js'

export default defineMethod('repo.uploadBlob', {
  ownerIn: 'repo',
  writePoints: () => 3,
  async handle({ caller, params, input, req }, { blobWriter, directory }) {
    const declared = { type: mediaTypeOf(req), size: declaredSizeOf(req) }
    if (!declared.type) throw invalid('An upload needs a Content-Type; */* will do')
    const owner = params.repo ? await directory.resolveRepo(params.repo) : caller.did
    const { cid, mimeType, size } = await blobWriter.upload(caller, owner, input, declared)
    const blob = { $type: 'blob', ref: { $link: cid }, mimeType, size }
    return RawJson.with({ cid }, 'blob', JSON.stringify(blob))
  },
})
