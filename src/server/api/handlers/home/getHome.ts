import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.getHome', {
  handle: ({ caller, params }, { homeReader }) => homeReader.get(caller, parseDid(params.home)),
})
