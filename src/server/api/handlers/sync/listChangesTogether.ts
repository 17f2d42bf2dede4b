import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { feedPageJson } from '../../shapes.js'

export default defineMethod('sync.listChangesTogether', {
  async handle({ caller, input }, { liveFeed }) {
    const feeds = input.feeds.map(
      ({ collection, subjects, cliques, except, namedOnly, cursor, limit = 50 }) => ({
        collection: parseCollection(collection),
        ...{ subjects, cliques, except, namedOnly, cursor, limit },
      }),
    )
    const pages = await liveFeed.listTogether(caller, feeds)
    return RawJson.with({}, 'pages', RawJson.list(pages.map(feedPageJson)))
  },
})
