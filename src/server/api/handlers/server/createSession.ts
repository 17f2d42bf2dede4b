import { defineMethod } from '../../http/method.js'

export default defineMethod('server.createSession', {
  async handle({ caller }, { directSessions, description }) {
    return { ...directSessions.forAccount(caller), origin: description.origin }
  },
})
