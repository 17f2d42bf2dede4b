import { defineMethod } from '../../http/method.js'

export default defineMethod('server.exchangeTokens', {
  handle: ({ caller, input }, { directSessions }) => directSessions.forTokens(caller, input.tokens),
})
