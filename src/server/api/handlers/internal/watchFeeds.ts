import { defineMethod } from '../../http/method.js'

export default defineMethod('internal.watchFeeds', {
  handle: ({ caller, input, signal }, { servedWatches }) =>
    servedWatches.watch(caller, input, signal),
})
