import { network } from '../../../../../codegen/index.js'
import { roleAt } from '../../../../protocol/roles.js'
import { parseCollection, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { permissionOf } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.permissions.checkPermission.main,
  access: 'owner',
  async handle({ caller, params }, { grantReader }) {
    const key = { collection: parseCollection(params.collection), rkey: params.rkey }
    const { role, decidedBy } = await grantReader.check(caller, parseDid(params.did), key)
    const allowed = role !== undefined
    return {
      allowed,
      role: allowed ? roleAt(role) : undefined,
      decidedBy: decidedBy && permissionOf(decidedBy),
    }
  },
})
