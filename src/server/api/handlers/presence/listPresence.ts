import { defineMethod } from '../../http/method.js'

export default defineMethod('presence.listPresence', {
  handle: ({ caller, params, signal }, { presence }) => presence.list(caller, params, signal),
})
