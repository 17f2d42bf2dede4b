import { network } from '../../../../../codegen/index.js'
import { parseCollection, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { permissionOf } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.permissions.checkPermission.main,
  access: 'owner',
  async handle({ caller, params }, { grantReader }) {
    const key = { collection: parseCollection(params.collection), rkey: params.rkey }
    const { allowed, decidedBy } = await grantReader.check(caller, parseDid(params.did), key)
    return { allowed, decidedBy: decidedBy && permissionOf(decidedBy) }
  },
})
