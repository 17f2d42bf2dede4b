import * as Y from 'yjs'
import { UPDATE_BYTES } from '../../protocol/documents.js'

const MOST_KEPT = 5000

/**
 * Updates from others, merged in a document of its own. A malformed one breaks only this, and never reaches
 * the app's. No undo manager watches it, so deleted text is really gone from its snapshots.
 */
export class Log {
  #doc = new Y.Doc()
  /** All that the document has taken, to build it anew from. */
  #sound: Uint8Array[] = []

  /** Gives what they have added. That leaves out the malformed, and those that wait for others. */
  add(updates: Uint8Array[]): Uint8Array[] {
    return this.#addSome(updates.filter(parses))
  }

  state(): Uint8Array {
    return Y.encodeStateAsUpdate(this.#doc)
  }

  /** Undefined if it is too large to send, or would not give this document again. */
  snapshot(): Uint8Array | undefined {
    const whole = this.state()
    const copy = new Log()
    // Updates that build on something which never came show to nobody, and nobody can delete them.
    const [shown = whole] = copy.add([whole])
    if (!Y.equalSnapshots(Y.snapshot(copy.#doc), Y.snapshot(this.#doc))) return undefined
    return [whole, shown].find(({ length }) => length <= UPDATE_BYTES)
  }

  /** Gives a test of whether an update would add nothing to the log as it is now. */
  contains(): (update: Uint8Array) => boolean {
    const snapshot = Y.snapshot(this.#doc)
    return (update) => parses(update) && Y.snapshotContainsUpdate(snapshot, update)
  }

  /** Whether it has all that a document showed, with those updates on top. */
  covers(shown: Y.Snapshot, more: Uint8Array[]): boolean {
    const both = new Log()
    both.add([this.state(), ...more])
    const { sv, ds } = Y.snapshot(both.#doc)
    const hasStructs = [...shown.sv].every(([client, clock]) => clock <= (sv.get(client) ?? 0))
    return (
      hasStructs && Y.equalDeleteSets(ds, Y.mergeDeleteSets([Y.snapshot(both.#doc).ds, shown.ds]))
    )
  }

  #addSome(updates: Uint8Array[]): Uint8Array[] {
    const added = this.#tryAll(updates)
    if (added) return added
    if (updates.length > 1) {
      const half = updates.length >> 1
      return [...this.#addSome(updates.slice(0, half)), ...this.#addSome(updates.slice(half))]
    }
    // The fault may be in one that was waiting for this one.
    const { store } = this.#doc
    if (!store.pendingStructs) return []
    const before = [this.#doc, this.#sound] as const
    const { pendingStructs } = store
    store.pendingStructs = null
    const without = this.state()
    store.pendingStructs = pendingStructs
    this.#rebuild([without])
    const alone = this.#tryAll(updates)
    if (!alone) [this.#doc, this.#sound] = before
    return alone ?? []
  }

  #tryAll(updates: Uint8Array[]): Uint8Array[] | undefined {
    const added: Uint8Array[] = []
    const note = (update: Uint8Array): number => added.push(update)
    try {
      this.#doc.on('update', note)
      applyAll(this.#doc, updates)
      this.#doc.off('update', note)
    } catch {
      return void this.#rebuild(this.#sound)
    }
    for (const update of updates) this.#sound.push(update)
    if (this.#sound.length > MOST_KEPT) this.#sound = [this.state()]
    return added
  }

  #rebuild(sound: Uint8Array[]): void {
    this.#doc = new Y.Doc()
    this.#sound = sound
    applyAll(this.#doc, sound)
  }
}

/** What a document holds, without the deleted text that an undo manager keeps. */
export function cleanStateOf(doc: Y.Doc): Uint8Array {
  const log = new Log()
  log.add([Y.encodeStateAsUpdate(doc)])
  return log.state()
}

/** One update for `edits`, which `doc` shows, without what they have added and deleted again. */
export function netOf(doc: Y.Doc, edits: Uint8Array[]): Uint8Array {
  const before = Y.decodeStateVector(Y.encodeStateVector(doc))
  for (const edit of edits)
    for (const [client, clock] of Y.parseUpdateMeta(edit).from)
      before.set(client, Math.min(clock, before.get(client) ?? 0))
  return Y.diffUpdate(cleanStateOf(doc), Y.encodeStateVector(before))
}

export function applyAll(doc: Y.Doc, updates: Uint8Array[], origin?: unknown): void {
  Y.transact(
    doc,
    () => updates.forEach((update) => Y.applyUpdate(doc, update, origin)),
    origin,
    false,
  )
}

function parses(update: Uint8Array): boolean {
  try {
    return Y.decodeUpdate(update).structs.every(isPossible)
  } catch {
    return false
  }
}

/** Yjs takes a struct that is empty, or builds on its own future, and fails only later, on someone else's. */
function isPossible(struct: Y.AbstractStruct): boolean {
  const { client, clock } = struct.id
  const bases = struct instanceof Y.Item ? [struct.origin, struct.rightOrigin, struct.parent] : []
  const isAhead = (id: unknown): boolean =>
    id instanceof Y.ID && id.client === client && id.clock >= clock
  return struct.length > 0 && !bases.some(isAhead)
}
