import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { Rooms } from '../../src/server/features/presence/rooms.js'
import { Signals } from '../../src/server/store/sql/signals.js'

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())

/** Processes of one host, and all that passes through their store. */
function newHost() {
  const [all, stored] = [[], []]
  class Bus extends Signals {
    sendToOthers(topics) {
      stored.push(...topics)
      for (const other of all) if (other !== this) other.publish(topics)
    }
  }
  return { stored, newProcess: () => new Rooms(all[all.push(new Bus()) - 1]) }
}
const seat = { room: 'room', did: 'did:example:ann', session: 'a' }
const states = (rooms) => rooms.roll('room').people.map(({ state }) => state)

test('a session that says nothing more is gone within 30 seconds, in every process', () => {
  const { newProcess } = newHost()
  const [first, second] = [newProcess(), newProcess()]
  first.enter(seat, 'a secret', () => {})
  states(second)
  vi.advanceTimersByTime(100)
  expect(states(second)).toEqual(['a secret'])
  vi.advanceTimersByTime(29_000)
  expect([states(first), states(second)]).toEqual([[], []])
})

test('what passes between processes names no room, person or state, and fits in a notification', () => {
  const { newProcess, stored } = newHost()
  const [first, second] = [newProcess(), newProcess()]
  states(second)
  vi.advanceTimersByTime(100)
  first.enter(seat, `a secret${'\x01'.repeat(1990)}`, () => {})
  vi.advanceTimersByTime(100)
  expect(states(second)).toHaveLength(1)
  const parts = stored
    .flatMap((text) => text.split(' '))
    .map((part) => Buffer.from(part, 'base64').toString())
  expect([...stored, ...parts].join()).not.toMatch(/secret|did:|"room"/)
  expect(Math.max(...stored.map(({ length }) => length))).toBeLessThan(7000)
  first.leave(seat)
  vi.advanceTimersByTime(100)
  expect(states(second)).toEqual([])
})

test('a cursor spares the states that its holder has, but not in another process', () => {
  const { newProcess } = newHost()
  const [first, second] = [newProcess(), newProcess()]
  for (const rooms of [first, second]) rooms.enter(seat, 'same', () => {})
  const { cursor } = first.roll('room')
  first.enter({ ...seat, session: 'b' }, 'new', () => {})
  expect(first.roll('room', cursor).people.map(({ state }) => state)).toEqual([undefined, 'new'])
  expect(second.roll('room', cursor).people[0].state).toBe('same')
})
