import { rankOf } from '../../../../protocol/roles.js'
import { invalid } from '../../../errors.js'
import { parseMicros } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { parseGrantChange } from '../../shapes.js'

export default defineMethod('permissions.addPermission', {
  ownerIn: 'repo',
  writePoints: () => 1,
  async handle({ caller, input }, { grantWriter }) {
    if (input.grantees?.some((grantee) => grantee.expiresAt)) {
      throw invalid('Here expiresAt goes beside the grantees, and not in one')
    }
    const expiresAt = input.expiresAt && Math.floor(parseMicros(input.expiresAt) / 1000)
    await grantWriter.add(caller, {
      ...parseGrantChange(input),
      expiresAt,
      role: rankOf(input.role),
    })
  },
})
