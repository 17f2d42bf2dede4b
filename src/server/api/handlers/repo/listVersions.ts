import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.listVersions', {
  ownerIn: 'repo',
  async handle({ caller, params }, { directory, versionReader }) {
    const key = {
      owner: await directory.resolveRepo(params.repo),
      collection: parseCollection(params.collection),
      rkey: params.rkey,
    }
    return versionReader.list(caller, key, params)
  },
})
