import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.updateHome', {
  writePoints: () => 1,
  handle: ({ caller, input }, { homeWriter }) =>
    homeWriter.update(caller, parseDid(input.home), input),
})
