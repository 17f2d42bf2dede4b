import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'
import { permissionOf } from '../../shapes.js'

export default defineMethod({
  schema: network.habitat.permissions.listPermissions.main,
  access: 'owner',
  async handle({ caller, params }, { grantReader }) {
    const rkey = params.wholeCollection ? '' : params.rkey
    const { items, cursor } = await grantReader.list(caller, { ...params, rkey })
    return { permissions: items.map(permissionOf), cursor }
  },
})
