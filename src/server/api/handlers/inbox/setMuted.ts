import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('inbox.setMuted', {
  writePoints: () => 1,
  async handle({ caller, input }, { inboxWriter }) {
    await inboxWriter.setMuted(caller, parseDid(input.did), input.muted)
  },
})
