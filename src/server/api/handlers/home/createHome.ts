import { parseHomeDetails } from '../../../features/homes/home-details.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.createHome', {
  writePoints: () => 10,
  handle: ({ caller, input }, { homeCreator }) =>
    homeCreator.create(caller, parseHomeDetails(caller, input), input.key),
})
