/** Passes the chunks on. `onSize` sees the running total, and may throw to refuse more. */
export async function* counted(
  chunks: AsyncIterable<Uint8Array>,
  onSize: (size: number) => void,
): AsyncGenerator<Uint8Array, void> {
  let size = 0
  for await (const chunk of chunks) {
    onSize((size += chunk.length))
    yield chunk
  }
}

/** Takes a stream's bytes in pieces of the sizes that its reader wants. */
export class ByteReader {
  readonly #source: AsyncIterator<Uint8Array>
  #held: Uint8Array = new Uint8Array()

  constructor(source: AsyncIterable<Uint8Array>) {
    this.#source = source[Symbol.asyncIterator]()
  }

  /** Shorter than `size` only at the end of the stream. */
  async read(size: number): Promise<Uint8Array> {
    if (this.#held.length >= size) return this.#take(size)
    const piece = Buffer.allocUnsafe(size)
    let filled = 0
    while (filled < size && (await this.#hasMore())) {
      const part = this.#take(size - filled)
      piece.set(part, filled)
      filled += part.length
    }
    return piece.subarray(0, filled)
  }

  /** Up to `size` bytes, without a copy. Empty only at the end of the stream. */
  async readSome(size: number): Promise<Uint8Array> {
    await this.#hasMore()
    return this.#take(size)
  }

  /** All that has not been read. */
  async *rest(): AsyncGenerator<Uint8Array, void> {
    while (await this.#hasMore()) yield this.#take(Infinity)
  }

  async close(): Promise<void> {
    await this.#source.return?.()
  }

  async #hasMore(): Promise<boolean> {
    while (this.#held.length === 0) {
      const { done, value } = await this.#source.next()
      if (done) return false
      this.#held = value
    }
    return true
  }

  #take(size: number): Uint8Array {
    const piece = this.#held.subarray(0, size)
    this.#held = this.#held.subarray(piece.length)
    return piece
  }
}
