import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.cancelMove', {
  handle: ({ caller, input }, { homeDepartures }) =>
    homeDepartures.cancel(caller, parseDid(input.home)),
})
