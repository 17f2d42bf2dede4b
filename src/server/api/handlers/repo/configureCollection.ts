import { unbuiltParts } from '../../../features/indexes/config.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.configureCollection', {
  ownerIn: 'repo',
  writePoints: ({ indexes }) => (indexes ? 10 : 1),
  async handle({ caller, input }, { versionWriter }) {
    const config = await versionWriter.configure(caller, parseCollection(input.collection), input)
    return {
      keepVersions: config.keepVersions,
      indexes: config.paths,
      isBuilding: unbuiltParts(config).length > 0,
    }
  },
})
