import { parseAsked } from '../../../features/queries/asked.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod('repo.countRecords', {
  async handle({ caller, input }, { queries }) {
    const { unreachable, ...count } = await queries.count(caller, {
      ...parseAsked({ ...input, sort: undefined, thenBy: undefined }),
      isCount: true,
    })
    return { ...count, unreachable: ifAny(unreachable) }
  },
})
