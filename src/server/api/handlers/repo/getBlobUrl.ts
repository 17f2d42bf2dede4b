import { network } from '../../../../../codegen/index.js'
import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.getBlobUrl.main,
  access: 'readers',
  async handle({ caller, params }, { blobLinks }) {
    const query = { owner: parseDid(params.did), cid: params.cid, collections: params.collections }
    return blobLinks.create(caller, query, params.expiresIn)
  },
})
