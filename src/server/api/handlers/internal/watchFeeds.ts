import { network } from '../../../../../codegen/index.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod({
  schema: network.habitat.internal.watchFeeds.main,
  access: 'peers',
  handle: ({ caller, input, signal }, { servedWatches }) =>
    servedWatches.watch(caller, input, signal),
})
