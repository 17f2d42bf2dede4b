import { parseDid } from '../../../formats/identifiers.js'
import { defineMethod } from '../../http/method.js'

export default defineMethod('home.setJoined', {
  writePoints: () => 1,
  handle: (
    { caller, input: { add = [], remove = [], mute = [], unmute = [] } },
    { joinedOwners },
  ) =>
    joinedOwners.change(caller, {
      add: add.map(parseDid),
      remove: remove.map(parseDid),
      mute: mute.map(parseDid),
      unmute: unmute.map(parseDid),
    }),
})
