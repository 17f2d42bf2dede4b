import { parseClique } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('internal.followClique', {
  async handle({ caller, input }, { cliqueNotices }) {
    await cliqueNotices.follow(caller, parseClique(input.clique))
  },
})
