import { hash } from 'node:crypto'

const REMEMBERED = 4096
/** Starts a message, which travels among the topics. No hash has it. */
const MESSAGE = '!'

/** Topics are DIDs and the like. They travel hashed, so that no erased name lingers in transit. */
export function hashTopic(topic: string): string {
  return hash('sha256', topic, 'base64url').slice(0, 10)
}

/** Wakes waiters when their topics change. A wake is only a hint to look again. */
export abstract class Signals {
  /** Hears what other processes `tell`. */
  onMessage?: (text: string) => void
  readonly #waiters = new Map<string, Set<() => void>>()
  readonly #recent: string[] = []
  #count = 0

  /** Take a mark before reading, and a wait from that mark misses nothing. */
  mark(): number {
    return this.#count
  }

  /** Sends texts to the store's other processes, if it can. Each has no comma, and under 7,000 bytes. */
  tell(texts: string[]): void {
    this.sendToOthers(texts.map((text) => MESSAGE + text))
  }

  protected abstract sendToOthers(topics: string[]): void

  publish(hashedTopics: Iterable<string>): void {
    for (const topic of hashedTopics) {
      if (topic.startsWith(MESSAGE)) {
        this.onMessage?.(topic.slice(1))
        continue
      }
      this.#recent[this.#count++ % REMEMBERED] = topic
      this.#waiters.get(topic)?.forEach((wake) => wake())
    }
  }

  /** For when signals may have been lost. */
  wakeAll(): void {
    this.#count += REMEMBERED + 1
    for (const waiters of this.#waiters.values()) waiters.forEach((wake) => wake())
  }

  /** Calls `wake` if a topic has fired since the mark, or when one does. Returns a way to stop. */
  subscribe(topics: string[], mark: number, wake: () => void): () => void {
    const hashed = new Set(topics.map(hashTopic))
    for (const topic of hashed) {
      this.#waiters.set(topic, (this.#waiters.get(topic) ?? new Set()).add(wake))
    }
    if (this.#hasFired(hashed, mark)) wake()
    return () => {
      for (const topic of hashed) {
        const waiters = this.#waiters.get(topic)
        waiters?.delete(wake)
        if (waiters?.size === 0) this.#waiters.delete(topic)
      }
    }
  }

  #hasFired(topics: Set<string>, mark: number): boolean {
    if (this.#count - mark > REMEMBERED) return true
    for (let i = mark; i < this.#count; i++) {
      if (topics.has(this.#recent[i % REMEMBERED] ?? '')) return true
    }
    return false
  }
}
