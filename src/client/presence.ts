import * as calls from '../../codegen/calls.js'
import { PRESENCE_BYTES } from '../protocol/documents.js'
import { cliqueOwner, isClique } from '../protocol/ids.js'
import { onClearing } from './clearing.js'
import { type Connection, onEvents, userOf } from './connection.js'
import { randomDigits } from './engine/ids.js'
import { ownerIn } from './keys.js'
import { Listeners } from './listeners.js'
import { type LiveRequest, heldCall, liveCall, restIn } from './live-calls.js'
import { Loop } from './loop.js'
import { pause } from './timing.js'
import { ANSWER_MS, PRESENCE_AGAIN_MS } from './tuning.js'
import { byteLength } from './values.js'

export interface Present<State> {
  /** The host vouches for it. */
  did: string
  /** Tells an account's tabs and devices apart. */
  session: string
  /** Whatever that member's app has set, so check it before use. */
  state: State
}

/** Who else is here. Its methods need no `this`. */
export interface Room<State = Record<string, unknown>> {
  /** All but this session: the user's other tabs too. The same array until it changes, and empty with no connection. */
  current: Present<State>[]
  /** Why the last request failed. */
  error?: unknown
  /** Shows the user to the others, with up to 2,000 bytes of JSON. `undefined` hides them again. */
  set(state: State | undefined): void
  /** Tells of each new `current` or `error`. Returns a way to stop. */
  subscribe(listener: (current: Present<State>[]) => void): () => void
  /** Leaves, for good. */
  stop(): void
}

/** `address` gives the clique or the record's URI, once its host has it. */
export function openRoom<State>(
  connection: Connection,
  address: () => Promise<string>,
): Room<State> {
  const as = userOf(connection)
  const session = randomDigits(16)
  const listeners = new Listeners<[Present<State>[]]>()
  /** As JSON. `sent` is what the host may be showing. */
  let state: string | undefined, sent: string | undefined
  let sentAt = 0
  let cursor: string | undefined
  let isStopped = false
  let isResting = false

  const requestFor = async (): Promise<[room: string, LiveRequest]> => {
    const name = await address()
    const owner = isClique(name) ? cliqueOwner(name) : ownerIn(name)
    return [
      name,
      { owner, as, needs: 'documents', needsAllMarkers: isClique(name), timeoutMs: ANSWER_MS },
    ]
  }

  const show = (current: Present<State>[], error?: unknown): void => {
    const isSame =
      current.length === room.current.length && current.every((one, i) => one === room.current[i])
    if (isSame && String(error) === String(room.error)) return
    if (!isSame) room.current = current
    room.error = error
    listeners.tell(room.current)
  }

  const send = async (latest?: string): Promise<number> => {
    const { hosts } = connection
    const [name, request] = await requestFor()
    // The client has stopped meanwhile, and this would open a socket again.
    if (hosts !== connection.hosts) return 0
    const json = { room: name, session, state: latest }
    return restIn(await liveCall(connection, calls.setPresence, { ...request, json }))
  }

  const sender = new Loop(
    async (woken) => {
      if (state === sent) await pause(sentAt + PRESENCE_AGAIN_MS - Date.now(), woken)
      if (isStopped) return true
      const [start, latest] = [Date.now(), state]
      // Changes that come meanwhile leave as one.
      isResting = true
      try {
        sent = latest ?? sent
        sentAt = 0
        const restMs = await send(latest)
        ;[sent, sentAt] = [latest, start]
        await pause(start + restMs - Date.now())
      } finally {
        isResting = false
      }
      // It may have overtaken the call that left.
      if (isStopped && latest) await send()
      return true
    },
    () => !isStopped && (state ?? sent) !== undefined,
    () => show(room.current, reader.error ?? sender.error),
  )

  const reader: Loop = new Loop(
    async (woken) => {
      const start = Date.now()
      const [name, request] = await requestFor()
      const asked = { ...request, params: { room: name, cursor }, signal: woken }
      const page = await (cursor ? heldCall : liveCall)(
        connection,
        calls.listPresence,
        asked,
      ).catch((error) => {
        if (woken.aborted) return undefined
        cursor = undefined
        show([], error)
        throw error
      })
      if (!page || isStopped) return true
      cursor = page.cursor
      const isOwn = (one: { did: string; session: string }): boolean =>
        one.did === as && one.session === session
      show(
        merged(
          room.current,
          page.people.filter((one) => !isOwn(one)),
        ),
        sender.error,
      )
      // The host has lost it, as with a socket.
      if (sent && !sender.error && !page.people.some(isOwn)) resend()
      await pause(start + restIn(page) - Date.now(), woken)
      return true
    },
    () => !isStopped,
  )

  const resend = (): void => {
    sentAt = 0
    if (!isResting) sender.wake()
  }
  const wake = (): void => {
    if (reader.error) reader.wake()
    if (sender.error) resend()
  }
  const stop = (): void => {
    if (isStopped) return
    isStopped = true
    for (const one of unlisten) one()
    connection.stopListeners.delete(stop)
    connection.listeners.delete(wake)
    reader.wake()
    sender.wake()
    show([])
  }
  const unlisten = [onEvents(['online', 'focus'], wake), onClearing(connection, as, stop)]
  connection.stopListeners.add(stop)
  connection.listeners.add(wake)

  const room: Room<State> = {
    current: [],
    set(next) {
      const text = JSON.stringify(next)
      if (byteLength(text ?? '') > PRESENCE_BYTES)
        throw new RangeError(`A state holds at most ${PRESENCE_BYTES} bytes of JSON`)
      if (text === state) return
      state = text
      if (!sender.error) resend()
    },
    subscribe: (listener) => listeners.add(listener),
    stop() {
      if (!isStopped && sent) send().catch(() => undefined)
      stop()
    },
  }
  reader.start()
  return room
}

/** Someone whose state is not JSON is left out. */
function merged<State>(
  before: Present<State>[],
  people: { did: string; session: string; state?: string }[],
): Present<State>[] {
  const known = new Map(before.map((one) => [`${one.did} ${one.session}`, one]))
  return people.flatMap(({ did, session, state }) => {
    try {
      if (state === undefined) return known.get(`${did} ${session}`) ?? []
      return { did, session, state: JSON.parse(state) }
    } catch {
      return []
    }
  })
}
