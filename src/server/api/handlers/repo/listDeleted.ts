import { parseCollection } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('repo.listDeleted', {
  ownerIn: 'repo',
  async handle({ caller, params }, { deletedList }) {
    const collection = parseCollection(params.collection)
    const { items, cursor } = await deletedList.list(
      caller,
      collection,
      params.limit,
      params.cursor,
    )
    return { records: items, cursor }
  },
})
