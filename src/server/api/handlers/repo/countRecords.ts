import { network } from '../../../../../codegen/index.js'
import { parseAsked } from '../../../features/queries/asked.js'
import { defineMethod } from '../../http/method.js'
import { ifAny } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.repo.countRecords.main,
  access: 'readers',
  async handle({ caller, input }, { queries }) {
    const { unreachable, ...count } = await queries.count(caller, {
      ...parseAsked({ ...input, sort: undefined }),
      isCount: true,
    })
    return { ...count, unreachable: ifAny(unreachable) }
  },
})
