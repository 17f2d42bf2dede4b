import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.startMove', {
  writePoints: () => 10,
  handle: ({ caller, input }, { homeDepartures }) =>
    homeDepartures.start(caller, parseDid(input.home), input.to),
})
