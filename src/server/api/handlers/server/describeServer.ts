import { defineMethod } from '../../http/method.js'

export default defineMethod('server.describeServer', {
  async handle(_call, { description }) {
    return description
  },
})
