import { network } from '../../../codegen/index.js'
import { parseMicros } from '../../identifiers.js'
import { parseGrantChange } from '../shapes.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.permissions.addPermission.main,
  access: 'activeOwner',
  writePoints: () => 1,
  async handle({ caller, input }, { grantWriter }) {
    const expiresAt = input.expiresAt && Math.floor(parseMicros(input.expiresAt) / 1000)
    await grantWriter.add(caller, { ...parseGrantChange(input), expiresAt })
  },
})
