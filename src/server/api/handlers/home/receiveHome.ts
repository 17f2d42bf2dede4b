import { defineMethod } from '../../http/method.js'

export default defineMethod('home.receiveHome', {
  writePoints: () => 10,
  handle: ({ caller, input }, { homeArrivals }) => homeArrivals.receive(caller, input),
})
