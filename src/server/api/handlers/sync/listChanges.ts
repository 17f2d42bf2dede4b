import { network } from '../../../../../codegen/index.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { changeJson, ifAny } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.sync.listChanges.main,
  access: 'readers',
  async handle({ caller, params, signal }, { liveFeed }) {
    parseCollection(params.collection)
    const { changes, unreachable, ...rest } = await liveFeed.listChanges(caller, params, signal)
    return RawJson.with(
      { ...rest, unreachable: ifAny(unreachable) },
      'changes',
      RawJson.list(changes.map(changeJson)),
    )
  },
})
