import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('operator.setHomeTakedown', {
  handle: ({ input }, { operatorHomes }) =>
    operatorHomes.setTakedown(parseDid(input.home), input.applied),
})
