import { defineMethod } from '../../http/method.js'
import { parseGrantChange } from '../../shapes.js'

export default defineMethod('permissions.removePermission', {
  ownerIn: 'repo',
  async handle({ caller, input }, { grantWriter }) {
    const change = parseGrantChange(input)
    await (input.only ? grantWriter.removeOnly(caller, change) : grantWriter.remove(caller, change))
  },
})
