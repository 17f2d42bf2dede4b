import { parseAsked, parseQueryCursor } from '../../../features/queries/asked.js'
import { defineMethod } from '../../http/method.js'
import { RawJson } from '../../http/respond.js'
import { ifAny, recordJson } from '../../shapes.js'

export default defineMethod('repo.queryRecords', {
  async handle({ caller, input }, { queries }) {
    const { records, cursor, unreachable } = await queries.find(
      caller,
      parseAsked({ ...input, sum: undefined, groupBy: undefined }),
      input.limit ?? 100,
      parseQueryCursor(input.cursor),
    )
    const listed = RawJson.list(records.map((record) => recordJson(record, 'listed')))
    return RawJson.with(
      { cursor: cursor && JSON.stringify(cursor), unreachable: ifAny(unreachable) },
      'records',
      listed,
    )
  },
})
