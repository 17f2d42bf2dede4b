import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { feedPageJson } from '../../shapes.js'

export default defineMethod('sync.listChanges', {
  async handle({ caller, params, signal }, { liveFeed }) {
    parseCollection(params.collection)
    return feedPageJson(await liveFeed.listChanges(caller, params, signal))
  },
})
