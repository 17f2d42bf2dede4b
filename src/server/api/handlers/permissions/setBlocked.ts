import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('permissions.setBlocked', {
  ownerIn: 'repo',
  // A block spends no write points, so that no limit stands in the way of one.
  handle: ({ caller, input }, { blocks }) => blocks.set(caller, parseDid(input.did), input.blocked),
})
