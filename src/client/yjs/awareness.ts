import type { Awareness } from 'y-protocols/awareness'
import { isObject } from '../../protocol/json.js'
import type { Present, Room } from '../presence.js'

/** `clock` changes when the awareness renews itself, so that the others' do not time it out. */
export type Shared = { client: number; clock: number; state: object }

/** Carries an awareness through a room. Each remote state gets the `did` that the host vouches for. Returns a way to stop. */
export function shareAwareness(
  awareness: Awareness,
  room: Room<Shared>,
  origin: unknown,
  onError: (error: unknown) => void,
): () => void {
  let shown = new Map<number, Present<Shared>>()

  const send = (): void => {
    const { clientID: client } = awareness
    const state = awareness.getLocalState()
    try {
      room.set(state ? { client, clock: awareness.meta.get(client)!.clock, state } : undefined)
    } catch (error) {
      onError(error)
    }
  }

  const show = (people: Present<Shared>[]): void => {
    const next = new Map<number, Present<Shared>>()
    // In the order of their arrival, so nobody takes over an id that is in use.
    for (const one of people) {
      const { client, state } = (one.state ?? {}) as Partial<Shared>
      if (
        Number.isSafeInteger(client) &&
        isObject(state) &&
        client !== awareness.clientID &&
        !next.has(client!)
      )
        next.set(client!, one)
    }
    const [added, updated]: [number[], number[]] = [[], []]
    const removed = [...shown.keys()].filter((client) => !next.has(client))
    for (const client of removed) {
      awareness.states.delete(client)
      awareness.meta.delete(client)
    }
    for (const [client, one] of next) {
      const isThere = awareness.states.has(client)
      if (isThere && shown.get(client) === one) continue
      ;(isThere ? updated : added).push(client)
      awareness.states.set(client, { ...one.state.state, did: one.did })
      awareness.meta.set(client, { clock: Number(one.state.clock), lastUpdated: Date.now() })
    }
    shown = next
    if (added.length + updated.length + removed.length === 0) return
    try {
      for (const name of ['change', 'update'])
        awareness.emit(name, [{ added, updated, removed }, origin])
    } catch (error) {
      onError(error)
    }
  }

  const onUpdate = (_: unknown, from: unknown): void => void (from === origin || send())
  awareness.on('update', onUpdate)
  room.subscribe(show)
  send()
  return () => {
    awareness.off('update', onUpdate)
    room.stop()
  }
}
