import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.server.describeServer.main,
  access: 'anyone',
  async handle(_call, { description }) {
    return description
  },
})
