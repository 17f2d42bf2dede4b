import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { sendBlob } from '../../http/send-blob.js'

export default defineMethod('repo.getBlob', {
  ownerIn: 'did',
  async handle({ caller, params, req, res }, { blobReader }) {
    const query = { owner: parseDid(params.did), cid: params.cid, collections: params.collections }
    await sendBlob(req, res, await blobReader.get(caller, query))
  },
})
