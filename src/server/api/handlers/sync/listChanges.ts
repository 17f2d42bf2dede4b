import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { changeJson, ifAny } from '../../shapes.js'

export default defineMethod('sync.listChanges', {
  async handle({ caller, params, signal }, { liveFeed }) {
    parseCollection(params.collection)
    const { changes, unreachable, excepted, absent, ...rest } = await liveFeed.listChanges(
      caller,
      params,
      signal,
    )
    return RawJson.with(
      {
        ...rest,
        unreachable: ifAny(unreachable),
        excepted: ifAny(excepted),
        absent: ifAny(absent),
      },
      'changes',
      RawJson.list(changes.map(changeJson)),
    )
  },
})
