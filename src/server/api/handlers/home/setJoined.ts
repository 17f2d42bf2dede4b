import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.setJoined', {
  writePoints: () => 1,
  async handle({ caller, input: { add = [], remove = [] } }, { joinedOwners }) {
    return { joined: await joinedOwners.change(caller, add.map(parseDid), remove.map(parseDid)) }
  },
})
