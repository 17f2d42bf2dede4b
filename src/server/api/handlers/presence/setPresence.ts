import { defineMethod } from '../../http/method.js'

export default defineMethod('presence.setPresence', {
  handle: ({ caller, input }, { presence }) =>
    presence.set(caller, input.room, input.session, input.state),
})
