import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { recordJson } from '../../shapes.js'

export default defineMethod('repo.getRecord', {
  ownerIn: 'repo',
  async handle({ caller, params }, { directory, recordReader, versionReader }) {
    const collection = parseCollection(params.collection)
    const key = { owner: await directory.resolveRepo(params.repo), collection, rkey: params.rkey }
    if (params.asOf)
      return recordJson(await versionReader.getAsOf(caller, key, params.asOf), 'record')
    return recordJson(await recordReader.get(caller, key, params.includePermissions), 'record')
  },
})
