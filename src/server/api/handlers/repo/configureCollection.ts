import { network } from '../../../../../codegen/index.js'
import { unbuiltPaths } from '../../../features/indexes/config.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.configureCollection.main,
  access: 'activeOwner',
  writePoints: ({ indexes }) => (indexes ? 10 : 1),
  async handle({ caller, input }, { versionWriter }) {
    const config = await versionWriter.configure(caller, parseCollection(input.collection), input)
    return {
      keepVersions: config.keepVersions,
      indexes: config.paths,
      isBuilding: unbuiltPaths(config).length > 0,
    }
  },
})
