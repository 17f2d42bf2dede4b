import { hash } from 'node:crypto'
import { network } from '../../../../codegen/index.js'
import {
  type RecordKey,
  cliqueOwner,
  isClique,
  recordUri,
  splitRecordUri,
} from '../../../protocol/ids.js'
import type { Authenticator } from '../../access/callers/authenticator.js'
import type { Caller } from '../../access/callers/caller.js'
import type { Stewardships } from '../../access/callers/stewardships.js'
import { noSuchClique } from '../../access/clique-access.js'
import type { Forwarder } from '../../access/forwarder.js'
import { type LiveWaits, restMsFor } from '../../access/live-waits.js'
import type { PrincipalResolver } from '../../access/principals.js'
import { assertReachesRecord } from '../../access/record-access.js'
import { route } from '../../access/routing.js'
import { invalid } from '../../errors.js'
import { parseClique, parseCollection, parseDid, parseEntryKey } from '../../formats/identifiers.js'
import type { Directory } from '../../peers/directory.js'
import type { Database } from '../../store/sql/database.js'
import { concernsApp } from '../cliques/clique-confinement.js'
import { membersTopic } from '../cliques/clique-reader.js'
import { cliqueFor } from '../cliques/clique-rows.js'
import { accessTopics, principalAt } from '../documents/document-reader.js'
import { type Roll, Rooms, type Seat, roomTopic } from './rooms.js'

/** A clique's room, or with `key` a record's. */
interface Room {
  name: string
  owner: string
  key?: RecordKey
}

const methods = network.habitat.presence
const REST_MS = 100
/** Every write in a collection may have ended someone's access, so those of this long share one look. */
const JUDGE_AFTER_MS = 250

/** Lets the members of a clique, or the readers of a record, see who else is there. */
export class Presence {
  readonly #rooms: Rooms

  constructor(
    private readonly db: Database,
    private readonly directory: Directory,
    private readonly authenticator: Authenticator,
    private readonly stewardships: Stewardships,
    private readonly principals: PrincipalResolver,
    private readonly waits: LiveWaits,
    private readonly forwarder: Forwarder,
  ) {
    this.#rooms = new Rooms(db.signals)
  }

  /** With no `state`, it leaves. */
  async set(
    caller: Caller,
    name: string,
    session: string,
    state?: string,
  ): Promise<{ restMs: number }> {
    const room = parseRoom(name)
    if (!/^[a-z0-9]+$/i.test(session)) throw invalid('A session must be letters and digits')
    if ((await route(this.directory, caller, room.owner)) === 'elsewhere') {
      const body = { room: room.name, session, state }
      return this.forwarder.call(methods.setPresence.main, caller, room.owner, { body })
    }
    const seat = { room: idOf(room), did: caller.did, session }
    if (state === undefined) this.#rooms.leave(seat)
    else {
      const mark = this.db.signals.mark()
      await this.#assertMayEnter(caller, room)
      if (!caller.hungUp?.aborted) this.#enter(caller, room, seat, state, mark)
    }
    return { restMs: restMsFor(caller, REST_MS) }
  }

  async list(
    caller: Caller,
    { room: name, cursor, waitMs }: { room: string; cursor?: string; waitMs?: number },
    disconnected: AbortSignal,
  ): Promise<Roll & { restMs: number }> {
    const room = parseRoom(name)
    const wait = { waitMs, disconnected }
    if ((await route(this.directory, caller, room.owner)) === 'elsewhere')
      return this.waits.forward(methods.listPresence.main, caller, room.owner, wait, {
        room: room.name,
        cursor,
      })
    // A process that has waiters must go on asking the others for their sessions.
    wait.waitMs &&= Math.min(wait.waitMs, 15_000)
    const topics = [roomTopic(idOf(room)), ...topicsOf(caller, room)]
    const { roll } = await this.waits.untilNews(caller, wait, topics, async (latest) => {
      // First, so that nothing which is set after their removal can reach them.
      const found = this.#rooms.roll(idOf(room), cursor)
      await this.#assertMayEnter(latest, room)
      return { roll: found, isNews: found.cursor !== cursor }
    })
    return { ...roll, restMs: restMsFor(caller, REST_MS) }
  }

  stop(): void {
    this.#rooms.stop()
  }

  /** Until they hang up, lose their place, or set another state. */
  #enter(caller: Caller, room: Room, seat: Seat, state: string, mark: number): void {
    let isOver = false
    let timer: NodeJS.Timeout | undefined
    const leave = (): void => void (isOver || this.#rooms.leave(seat))
    const judge = async (): Promise<void> => {
      timer = undefined
      await this.#assertMayEnter(await this.authenticator.recheck(caller), room)
    }
    this.#rooms.enter(seat, state, () => {
      isOver = true
      unsubscribe()
      clearTimeout(timer)
      caller.hungUp?.removeEventListener('abort', leave)
    })
    const unsubscribe = this.db.signals.subscribe(topicsOf(caller, room), mark, () => {
      timer ??= setTimeout(() => judge().catch(leave), JUDGE_AFTER_MS).unref()
    })
    caller.hungUp?.addEventListener('abort', leave)
  }

  async #assertMayEnter(person: Caller, { name, owner, key }: Room): Promise<void> {
    const { db, principals } = this
    await route(this.directory, person, owner)
    const caller = await this.stewardships.actAs(person, owner)
    if (key) {
      caller.scopes.assertRead(key.collection)
      // An entry for `anyone` makes nobody a member.
      const resolved = await principalAt(db, principals, caller.did, key)
      await assertReachesRecord(db, { ...resolved, namedOnly: 1 }, key, {
        now: principals.clock.now(),
      })
    } else {
      const { row } = await cliqueFor(db, name, caller.did, 'readMembers')
      if (!row || !(await concernsApp(db, caller, row))) throw noSuchClique(name, caller.did)
    }
  }
}

function parseRoom(text: string): Room {
  if (isClique(text)) {
    const name = parseClique(text)
    return { name, owner: cliqueOwner(name) }
  }
  const parts = splitRecordUri(text)
  if (!parts) throw invalid("A room must be a clique's id, or a record's URI with its owner's DID")
  const key = {
    owner: parseDid(parts.owner),
    collection: parseCollection(parts.collection),
    rkey: parseEntryKey(parts.rkey),
  }
  return { name: recordUri(key), owner: key.owner, key }
}

function idOf({ name }: Room): string {
  return hash('sha256', name, 'base64url')
}

function topicsOf({ did }: Caller, { name, owner, key }: Room): string[] {
  return key ? accessTopics(did, key) : [did, owner, membersTopic(name)]
}
