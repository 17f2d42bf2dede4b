import { parseClique, parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('internal.notifyOfClique', {
  async handle({ caller, input }, { cliqueNotices }) {
    await cliqueNotices.receive(caller, parseDid(input.recipient), parseClique(input.clique))
  },
})
