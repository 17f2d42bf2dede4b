import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.restoreVersion', {
  ownerIn: 'repo',
  writePoints: () => 2,
  async handle({ caller, input }, { directory, versionWriter }) {
    const key = {
      owner: await directory.resolveRepo(input.repo),
      collection: parseCollection(input.collection),
      rkey: input.rkey,
    }
    return versionWriter.restore(caller, key, input)
  },
})
