import { roleAt } from '../../../../protocol/roles.js'
import { parseCollection, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { permissionOf } from '../../shapes.js'

export default defineMethod('permissions.checkPermission', {
  ownerIn: 'repo',
  async handle({ caller, params }, { grantReader }) {
    const key = { collection: parseCollection(params.collection), rkey: params.rkey }
    const { role, decidedBy, isBlocked } = await grantReader.check(
      caller,
      parseDid(params.did),
      key,
    )
    const allowed = role !== undefined
    return {
      allowed,
      blocked: isBlocked,
      role: allowed ? roleAt(role) : undefined,
      decidedBy: decidedBy && permissionOf(decidedBy),
    }
  },
})
