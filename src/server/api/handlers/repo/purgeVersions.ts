import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.purgeVersions', {
  ownerIn: 'repo',
  handle: ({ caller, input }, { versionWriter }) =>
    versionWriter.purge(caller, parseCollection(input.collection), input.rkey),
})
