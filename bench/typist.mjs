// A person at a Y.Text. `text.insert` walks the whole text to find an index, and 50 editors that do so need
// more cores than a host does. This one edits at its cursor's item instead, which makes the same updates.
import * as Y from 'yjs'
import { seeded } from '../test/support/random.ts'

/** Gives a function that presses a key, and returns the cursor. One key in ten is a backspace, and one in 100 follows a jump. */
export function typist(text, seed) {
  const random = seeded(seed)
  const { doc } = text
  /** The id of the letter before the cursor, or null at the start. */
  let at = null

  function insert(transaction, letter) {
    let left = at && Y.getItemCleanEnd(transaction, doc.store, at)
    let right = left ? left.right : text._start
    while (right?.deleted) [left, right] = [right, right.right]
    at = Y.createID(doc.clientID, Y.getState(doc.store, doc.clientID))
    const [origin, rightOrigin] = [left?.lastId ?? null, right?.id ?? null]
    const content = new Y.ContentString(letter)
    new Y.Item(at, left, origin, right, rightOrigin, text, null, content).integrate(transaction, 0)
  }

  function backspace(transaction) {
    Y.getItemCleanEnd(transaction, doc.store, at)
    const letter = Y.getItemCleanStart(transaction, at)
    letter.delete(transaction)
    at = letter.prev?.lastId ?? null
  }

  return () => {
    if (random.int(100) === 0)
      at = Y.createRelativePositionFromTypeIndex(text, random.int(text.length + 1), -1).item
    doc.transact((transaction) => {
      if (random.int(10) === 0 && at) backspace(transaction)
      else insert(transaction, random.pick([...'etaoin shrdlu']))
    })
    return new Y.RelativePosition(null, Y.findRootTypeKey(text), at, -1)
  }
}
