import { expect, test } from 'vitest'
import * as Y from 'yjs'
import { typist } from '../../bench/typist.mjs'
import { seeded } from '../support/random.js'

/** The same person, by way of `Y.Text`'s own methods. */
function editor(text, seed) {
  const random = seeded(seed)
  let at = 0
  return () => {
    if (random.int(100) === 0) at = random.int(text.length + 1)
    if (random.int(10) === 0 && at > 0) text.delete(--at, 1)
    else text.insert(at++, random.pick([...'etaoin shrdlu']))
  }
}

function updatesOf(person) {
  const doc = Object.assign(new Y.Doc(), { clientID: 1 })
  const updates = []
  doc.on('update', (update) => updates.push(update.join()))
  const press = person(doc.getText(), 3)
  for (let keys = 0; keys < 3000; keys++) press()
  return updates
}

test("the benchmark's typist makes the updates that an editor would", () => {
  const updates = updatesOf(typist)
  expect(updates).toHaveLength(3000)
  expect(updates).toEqual(updatesOf(editor))
})
