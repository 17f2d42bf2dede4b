import { parseUri } from '../keys.js'
import {
  type Applied,
  type Queued,
  type Rejected,
  type Unanswered,
  type Write,
  isUnanswered,
} from './writes.js'

/** Writes in groups, each by its key. A group that is empty is dropped. */
class Groups<W extends Write> extends Map<string, Map<string, W>> {
  place(group: string, key: string, write?: W): void {
    const writes = this.get(group) ?? new Map<string, W>()
    if (write) writes.set(key, write)
    else writes.delete(key)
    if (writes.size > 0) this.set(group, writes)
    else this.delete(group)
  }

  inOrder(group: string): W[] {
    return [...(this.get(group)?.values() ?? [])].sort(compareWrites)
  }
}

/** All of an account's writes, indexed in the ways that the engine asks for them. */
export class Queue {
  /** The highest number that any write has had. */
  last = 0
  readonly #writes = new Map<string, Write>()
  readonly #byRecord = new Groups<Write>()
  readonly #unansweredByOwner = new Groups<Unanswered>()
  readonly #waitingByWrite = new Groups<Queued>()
  readonly #pendingByCollection = new Groups<Write>()
  readonly #appliedByCollection = new Groups<Applied>()
  readonly #rejectedByCollection = new Groups<Rejected>()

  get(key: string): Write | undefined {
    return this.#writes.get(key)
  }

  all(): Write[] {
    return [...this.#writes.values()]
  }

  /** No `write` removes it. Gives the URI of its record, and before it the old one if it has been readdressed. */
  set(key: string, write?: Write): string[] {
    const old = this.#writes.get(key)
    const before = old?.intent.uri
    const uri = write?.intent.uri ?? before
    if (!uri) return []
    const left = before && before !== uri ? this.set(key) : []
    const { owner, collection } = parseUri(uri)
    const state = write?.state
    if (write) this.#writes.set(key, write)
    else this.#writes.delete(key)
    if (write && state !== 'draft') this.last = Math.max(this.last, numberOf(write))
    const isPending = state === 'draft' || isUnanswered(write)
    this.#byRecord.place(uri, key, state === 'rejected' ? undefined : write)
    this.#unansweredByOwner.place(
      owner,
      key,
      isUnanswered(write) && !write.after ? write : undefined,
    )
    if (old?.after) this.#waitingByWrite.place(old.after, key)
    if (write?.state === 'queued' && write.after)
      this.#waitingByWrite.place(write.after, key, write)
    this.#pendingByCollection.place(collection, key, isPending ? write : undefined)
    this.#appliedByCollection.place(collection, key, write?.state === 'applied' ? write : undefined)
    this.#rejectedByCollection.place(
      collection,
      key,
      write?.state === 'rejected' ? write : undefined,
    )
    return [...left, uri]
  }

  /** The writes that a record shows, in order. */
  chain(uri: string): Write[] {
    return this.#byRecord.inOrder(uri)
  }

  uris(): string[] {
    return [...this.#byRecord.keys()]
  }

  /** Those for whom there are unanswered writes. */
  owners(): string[] {
    return [...this.#unansweredByOwner.keys()]
  }

  hasUnanswered(owner: string): boolean {
    return this.#unansweredByOwner.has(owner)
  }

  unanswered(owner: string): Unanswered[] {
    return this.#unansweredByOwner.inOrder(owner)
  }

  /** Those that are held back until this write has its answer. */
  waitingFor(key: string): Queued[] {
    return this.#waitingByWrite.inOrder(key)
  }

  applied(collection: string): Applied[] {
    return this.#appliedByCollection.inOrder(collection)
  }

  rejected(collection: string): Rejected[] {
    return this.#rejectedByCollection.inOrder(collection)
  }

  /** As `pending`, without the drafts. */
  unansweredIn(collection: string): number {
    return this.#pendingByCollection.inOrder(collection).filter(isUnanswered).length
  }

  /** How many have yet to be acknowledged, in one collection or in all. */
  pending(collection?: string): number {
    if (collection) return this.#pendingByCollection.get(collection)?.size ?? 0
    return [...this.#pendingByCollection.values()].reduce((sum, { size }) => sum + size, 0)
  }
}

/** Drafts come last, in the order in which they were made. */
function numberOf(write: Write): number {
  return write.state === 'draft' ? Number.MAX_SAFE_INTEGER : write.n
}

function compareWrites(a: Write, b: Write): number {
  const order = numberOf(a) - numberOf(b)
  return order || a.state === 'draft' ? order : (a.part ?? 0) - (b.part ?? 0)
}
