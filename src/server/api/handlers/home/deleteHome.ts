import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.deleteHome', {
  writePoints: () => 1,
  handle: ({ caller, input }, { homeWriter }) => homeWriter.delete(caller, parseDid(input.home)),
})
