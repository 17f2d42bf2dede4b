import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.setRotationKey', {
  writePoints: () => 50,
  handle: ({ caller, input }, { homeWriter }) =>
    homeWriter.setRotationKey(caller, parseDid(input.home), input.key),
})
