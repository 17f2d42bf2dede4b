import { allowLongUpload } from '../../http/long-upload.js'
import { defineMethod } from '../../http/method.js'
import { declaredSizeOf } from '../../http/request-body.js'

export default defineMethod('repo.importRepo', {
  ownerIn: 'repo',
  isImport: true,
  writePoints: () => 50,
  async handle({ caller, params, input, req, res }, { transfers }) {
    allowLongUpload(req, res)
    return transfers.import(caller, {
      bytes: input,
      size: declaredSizeOf(req),
      keepDeleted: params.keepDeleted ?? false,
    })
  },
})
