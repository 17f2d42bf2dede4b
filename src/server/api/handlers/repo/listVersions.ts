import { network } from '../../../../../codegen/index.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.listVersions.main,
  access: 'readers',
  async handle({ caller, params }, { directory, versionReader }) {
    const key = {
      owner: await directory.resolveRepo(params.repo),
      collection: parseCollection(params.collection),
      rkey: params.rkey,
    }
    return versionReader.list(caller, key, params)
  },
})
