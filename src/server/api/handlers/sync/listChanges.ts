import { network } from '../../../../../codegen/index.js'
import { recordUri } from '../../../../protocol/ids.js'
import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { ifAny, recordJson } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.sync.listChanges.main,
  access: 'readers',
  async handle({ caller, params, signal }, { liveFeed }) {
    parseCollection(params.collection)
    const { changes, unreachable, ...rest } = await liveFeed.listChanges(caller, params, signal)
    const listed = changes.map((change) => {
      if (change.action === 'put') return recordJson(change, 'change')
      const uri = change.action === 'remove' ? recordUri(change) : undefined
      return new RawJson(JSON.stringify({ action: change.action, did: change.owner, uri }))
    })
    return RawJson.with(
      { ...rest, unreachable: ifAny(unreachable) },
      'changes',
      RawJson.list(listed),
    )
  },
})
