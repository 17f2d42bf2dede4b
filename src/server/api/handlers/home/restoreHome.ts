import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.restoreHome', {
  writePoints: () => 1,
  handle: ({ caller, input }, { homeWriter }) => homeWriter.restore(caller, parseDid(input.home)),
})
