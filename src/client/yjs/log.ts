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

  /** Gives those that were sound. */
  add(updates: Uint8Array[]): Uint8Array[] {
    if (this.#tryAll(updates)) return updates
    if (updates.length === 1) return []
    // Parsing finds most, and needs no new document for each.
    const parsed = updates.filter(parses)
    if (parsed.length < updates.length) return this.add(parsed)
    const half = updates.length >> 1
    return [...this.add(updates.slice(0, half)), ...this.add(updates.slice(half))]
  }

  state(): Uint8Array {
    return Y.encodeStateAsUpdate(this.#doc)
  }

  /** Undefined if it is too large to send. */
  snapshot(): Uint8Array | undefined {
    const whole = this.state()
    if (whole.length <= UPDATE_BYTES) return whole
    // Updates that build on something which never came show to nobody, and nobody can delete them.
    const shown = new Y.Doc()
    Y.applyUpdate(shown, whole)
    shown.store.pendingStructs = shown.store.pendingDs = null
    const without = Y.encodeStateAsUpdate(shown)
    return without.length <= UPDATE_BYTES ? without : undefined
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

  #tryAll(updates: Uint8Array[]): boolean {
    // A few at a time is how they come live, where a flood of junk must not cost a new document each.
    if (this.#sound.length > 0 && !updates.every(parses)) return false
    try {
      applyAll(this.#doc, updates)
    } catch {
      this.#doc = new Y.Doc()
      applyAll(this.#doc, this.#sound)
      return false
    }
    for (const update of updates) this.#sound.push(update)
    if (this.#sound.length > MOST_KEPT) this.#sound = [this.state()]
    return true
  }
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
    return !!Y.decodeUpdate(update)
  } catch {
    return false
  }
}
