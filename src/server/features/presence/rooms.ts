// Who is in each room, in this process's memory. It knows nothing of access.
import { randomBytes } from 'node:crypto'
import { PRESENCE_MS } from '../../../protocol/documents.js'
import { invalid } from '../../errors.js'
import { type Signals, hashTopic } from '../../store/sql/signals.js'
import { Gossip } from './gossip.js'

export interface Seat {
  /** A hash of the room's name. */
  room: string
  did: string
  session: string
}

interface Occupant extends Seat {
  state: string
  /** The room's count at its last change. */
  version: number
  expiresAt: number
  timer: NodeJS.Timeout
  /** Set in the process that the session calls. */
  onEnd?(): void
}

export interface Roll {
  people: { did: string; session: string; state?: string }[]
  cursor: string
}

const MOST = { inRoom: 200, ofAccountInRoom: 10, ofAccount: 100, inAll: 100_000 }

export function roomTopic(room: string): string {
  return `presence ${room}`
}

export class Rooms {
  readonly #rooms = new Map<string, Map<string, Occupant>>()
  readonly #counts = new Map<string, number>()
  readonly #gossip: Gossip
  /** Each room counts its changes under a name of its own, so that a cursor of another process says nothing here. */
  readonly #versions = new WeakMap<object, { id: string; last: number }>()
  #count = 0

  constructor(private readonly signals: Signals) {
    this.#gossip = new Gossip(signals, {
      onMessage: (text) => this.#hear(text),
      catchUp: () =>
        [...this.#rooms.values()].flatMap((room) =>
          [...room.values()].filter(({ onEnd }) => onEnd).map(messageOf),
        ),
    })
  }

  /** `onEnd` is called when this state is replaced or gone. */
  enter(seat: Seat, state: string, onEnd: () => void): void {
    this.#assertRoomFor(seat)
    this.#gossip.listen()
    this.#gossip.tell(messageOf(this.#put(seat, state, Date.now() + PRESENCE_MS, onEnd)))
  }

  leave(seat: Seat): void {
    this.#remove(seat)
    this.#gossip.tell(JSON.stringify([seat.room, seat.did, seat.session]))
  }

  /** Leaves out the states that the holder of the cursor has. */
  roll(name: string, cursor = ''): Roll {
    this.#gossip.listen()
    const room = this.#rooms.get(name)
    if (!room) return { people: [], cursor: 'empty' }
    const { id, last } = this.#versions.get(room)!
    const [known, since] = cursor.split('.')
    const isKnown = (version: number): boolean => known === id && version <= Number(since)
    const people = [...room.values()].map(({ did, session, state, version }) =>
      isKnown(version) ? { did, session } : { did, session, state },
    )
    return { people, cursor: `${id}.${last}` }
  }

  stop(): void {
    this.#gossip.stop()
    for (const room of this.#rooms.values()) for (const one of room.values()) this.#remove(one)
  }

  #hear(text: string): void {
    const end = text.indexOf('\n')
    const [room, did, session, lifeMs] = JSON.parse(end < 0 ? text : text.slice(0, end))
    const seat = { room, did, session }
    if (end >= 0) this.#put(seat, text.slice(end + 1), Date.now() + lifeMs)
    else this.#remove(seat)
  }

  #assertRoomFor({ room: name, did, session }: Seat): void {
    const room = this.#rooms.get(name)
    if (room?.has(`${did} ${session}`)) return
    const own = [...(room?.values() ?? [])].filter((one) => one.did === did)
    const full = (what: string): Error => invalid(`At most ${what}`, 'RoomFull')
    if ((room?.size ?? 0) >= MOST.inRoom) throw full(`${MOST.inRoom} sessions can be in a room`)
    if (own.length >= MOST.ofAccountInRoom)
      throw full(`${MOST.ofAccountInRoom} of an account's sessions can be in a room`)
    if ((this.#counts.get(did) ?? 0) >= MOST.ofAccount)
      throw full(`${MOST.ofAccount} of an account's sessions can be present`)
    if (this.#count >= MOST.inAll) throw full(`${MOST.inAll} sessions can be present on this host`)
  }

  #put(seat: Seat, state: string, expiresAt: number, onEnd?: () => void): Occupant {
    const key = `${seat.did} ${seat.session}`
    const room = this.#rooms.get(seat.room) ?? this.#open(seat.room)
    const old = room.get(key)
    if (old) end(old)
    else this.#tally(seat.did, 1)
    const version = old?.state === state ? old.version : this.#noteChange(seat.room, room)
    const timer = setTimeout(() => this.#remove(seat), expiresAt - Date.now()).unref()
    const occupant = { ...seat, state, version, expiresAt, timer, onEnd }
    room.set(key, occupant)
    return occupant
  }

  #open(name: string): Map<string, Occupant> {
    const room = new Map<string, Occupant>()
    this.#rooms.set(name, room)
    this.#versions.set(room, { id: randomBytes(6).toString('base64url'), last: 0 })
    return room
  }

  #remove({ room: name, did, session }: Seat): void {
    const room = this.#rooms.get(name)
    const old = room?.get(`${did} ${session}`)
    if (!room || !old) return
    end(old)
    room.delete(`${did} ${session}`)
    this.#tally(did, -1)
    this.#noteChange(name, room)
    if (room.size === 0) this.#rooms.delete(name)
  }

  #tally(did: string, change: number): void {
    const count = (this.#counts.get(did) ?? 0) + change
    if (count === 0) this.#counts.delete(did)
    else this.#counts.set(did, count)
    this.#count += change
  }

  #noteChange(name: string, room: object): number {
    this.signals.publish([hashTopic(roomTopic(name))])
    return ++this.#versions.get(room)!.last
  }
}

function end({ timer, onEnd }: Occupant): void {
  clearTimeout(timer)
  onEnd?.()
}

/** The state is not in the JSON, whose escapes could make it six times as long. */
function messageOf({ room, did, session, state, expiresAt }: Occupant): string {
  return `${JSON.stringify([room, did, session, expiresAt - Date.now()])}\n${state}`
}
