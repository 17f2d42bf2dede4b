import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { parseGrantChange } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.permissions.removePermission.main,
  access: 'activeOwner',
  async handle({ caller, input }, { grantWriter }) {
    await grantWriter.remove(caller, parseGrantChange(input))
  },
})
