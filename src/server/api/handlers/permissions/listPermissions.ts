import { ANYONE } from '../../../../protocol/ids.js'
import { invalid } from '../../../errors.js'
import { parseMember } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'
import { permissionOf } from '../../shapes.js'

export default defineMethod('permissions.listPermissions', {
  ownerIn: 'repo',
  async handle({ caller, params }, { grantReader }) {
    const rkey = params.wholeCollection ? '' : params.rkey
    const { grantee, collection, limit } = params
    if (grantee && (collection || rkey !== undefined))
      throw invalid('grantee goes with no other filter')
    const { items, cursor } = await (grantee
      ? grantReader.listOfGrantee(
          caller,
          grantee === ANYONE ? ANYONE : parseMember(grantee),
          limit,
          params.cursor,
        )
      : grantReader.list(caller, { ...params, rkey }))
    return { permissions: items.map(permissionOf), cursor }
  },
})
