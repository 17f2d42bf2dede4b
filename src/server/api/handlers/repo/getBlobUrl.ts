import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.getBlobUrl', {
  ownerIn: 'did',
  async handle({ caller, params }, { blobLinks }) {
    const query = { owner: parseDid(params.did), cid: params.cid, collections: params.collections }
    return blobLinks.create(caller, query, params.expiresIn)
  },
})
