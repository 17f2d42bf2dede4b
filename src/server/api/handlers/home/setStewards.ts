import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.setStewards', {
  writePoints: () => 3,
  handle: ({ caller, input }, { homeWriter }) =>
    homeWriter.setStewards(caller, parseDid(input.home), input.stewards.map(parseDid)),
})
