import { network } from '../../../../../codegen/index.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.repo.purgeVersions.main,
  access: 'activeOwner',
  handle: ({ caller, input }, { versionWriter }) =>
    versionWriter.purge(caller, parseCollection(input.collection), input.rkey),
})
