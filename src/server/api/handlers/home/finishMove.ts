import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.finishMove', {
  writePoints: () => 10,
  handle: ({ caller, input }, { homeDepartures }) =>
    homeDepartures.finish(caller, parseDid(input.home), input),
})
