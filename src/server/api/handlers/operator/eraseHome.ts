import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.eraseHome', {
  handle: ({ input }, { operatorHomes }) => operatorHomes.erase(parseDid(input.home)),
})
